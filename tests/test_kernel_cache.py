import os
import subprocess
import sys

KERNEL = """
from otfs_jit.compiler import kernel
from helper import twice
from constant import OFFSET

@kernel
def answer(x):
    return twice(x) + OFFSET

print(answer(1), sum(answer.stats.cache_hits.values()))
"""
HELPER = "from otfs_jit.compiler import inline\n@inline\ndef twice(x):\n    return 2 * x\n"


def test_the_cache_serves_only_what_is_current_and_whole(tmp_path):
    def result_and_hits(cache="cache", **files):
        for name, text in files.items():
            (tmp_path / f"{name}.py").write_text(text)
        variables = os.environ | {"OTFS_LINK_CACHE": cache}
        return subprocess.check_output(
            [sys.executable, "-B", "main.py"], cwd=tmp_path, env=variables, text=True
        ).split()

    assert result_and_hits(main=KERNEL, helper=HELPER, constant="OFFSET = 0") == ["2", "0"]
    assert result_and_hits() == ["2", "1"]
    assert result_and_hits(constant="OFFSET = 10") == ["12", "0"]
    assert result_and_hits(helper=HELPER.replace("2 *", "3 *")) == ["13", "0"]
    for file in (tmp_path / "cache").iterdir():
        file.write_bytes(file.read_bytes()[:-40] + bytes(40))
    assert result_and_hits() == ["13", "0"]
    assert result_and_hits(cache="main.py/cannot-be-written") == ["13", "0"]
