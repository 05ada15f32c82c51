"""Files that other processes hold, on whichever system runs these tests."""

import subprocess
import sys
import threading

from helpers import wait_for

from ensemble.operating_system import files

HOLDER = """
import sys
from ensemble.operating_system import files
print(files.lock_refused(held := open(sys.argv[1], "ab"), 0), flush=True)
input()
"""


def test_a_lock_is_seen_by_a_reader_and_ends_with_its_process(tmp_path):
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path / "lock"], text=True, **pipes) as holder:
        assert holder.stdout.readline() == "False\n"
        with (tmp_path / "lock").open("rb") as reader:
            assert files.lock_refused(reader, 0, shared=True)
        holder.kill()
    with (tmp_path / "lock").open("ab") as writer:
        wait_for(lambda: not files.lock_refused(writer, 0), 30)


def test_a_file_is_replaced_though_a_reader_has_it_open_for_a_while(tmp_path):
    (tmp_path / "file").write_text("old")
    (tmp_path / "draft").write_text("new")
    (closing := threading.Timer(0.2, (tmp_path / "file").open().close)).start()
    files.replace(tmp_path / "draft", tmp_path / "file")
    closing.join()
    assert (tmp_path / "file").read_text() == "new"
