import collections
import importlib
import os
import pkgutil
import subprocess
import sys
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from otfs_jit import disk_cache
from otfs_jit.cache_key import cache_key
from otfs_jit.compiler import inline
from otfs_jit.dispatchers import Kernel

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
only_posix = pytest.mark.skipif(sys.platform == "win32", reason="there are no owners and no claims")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("OTFS_LINK_CACHE", str(tmp_path))
    return tmp_path


@pytest.mark.slow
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


def test_the_key_covers_what_a_closure_holds_and_the_fields_of_a_named_tuple():
    def key(held, fields="a b"):
        helper = inline(lambda: held)
        argument = collections.namedtuple("Pair", fields)(1, 2)
        return cache_key(lambda pair: helper(), (numba.typeof(argument),), "processor")

    values = [1, 1.0, (1, 2), (1, 3), np.arange(3), np.arange(3)[::-1], np.float32(1), "a"]
    assert len({key(1, "b a"), *map(key, values)}) == len(values) + 1
    assert key(np.arange(3)) == key(np.arange(3))


def test_the_least_recently_used_entries_go_and_a_users_files_stay(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 3500)
    for key in "abc":
        disk_cache.write(key, bytes(1000))
    entry = next(folder.iterdir())
    (folder / "copy of an entry").write_bytes(entry.read_bytes())
    (folder / ("0" * 32)).write_bytes(bytes(9000))
    (folder / f"{'1' * 32}.otfs-link").write_bytes(bytes(9000))
    (folder / f"{'2' * 32}.otfs-link").mkdir()
    users = {path for path in folder.iterdir() if path not in map(disk_cache._path, "abc")}
    for age, path in enumerate([*users, *map(disk_cache._path, "abc")]):
        os.utime(path, (age, age))

    assert disk_cache.read("a") == bytes(1000)
    disk_cache.write("d", bytes(1000))
    assert [key for key in "abcd" if disk_cache.read(key)] == ["a", "c", "d"]
    assert len(users) == 4 and all(path.exists() for path in users)


@only_posix
@pytest.mark.parametrize("fault", ["owner", "group writes", "all write", "link", "pipe"])
def test_only_a_private_file_is_loaded(folder, monkeypatch, fault):
    disk_cache.write("a", b"code")
    path = disk_cache._path("a")
    assert disk_cache.read("a") == b"code" and path.stat().st_mode & 0o777 == 0o600
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
        path.rename(disk_cache._path("a"))
    elif fault in ("link", "pipe"):
        moved = path.rename(folder / "moved")
        path.symlink_to(moved) if fault == "link" else os.mkfifo(path)
    else:
        path.chmod(0o620 if fault == "group writes" else 0o602)
    assert disk_cache.read("a") is None


@only_posix
def test_users_of_one_folder_leave_each_others_entries_alone(folder, monkeypatch):
    disk_cache.write("a", b"first")
    with monkeypatch.context() as other:
        other.setattr(os, "geteuid", lambda: os.getuid() + 1)
        other.setattr(disk_cache, "MOST_BYTES", 0)
        disk_cache.write("a", b"second")
    assert disk_cache.read("a") == b"first" and len(list(folder.iterdir())) == 2


def test_on_windows_the_cache_stays_in_the_users_profile(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.delattr(os, "geteuid", raising=False)
    monkeypatch.setattr(disk_cache.Path, "home", lambda: tmp_path / "me")
    monkeypatch.setattr(disk_cache.platformdirs, "user_cache_dir", lambda name: tmp_path / "me" / "default")
    for chosen, used in ("me/own", "me/own"), ("shared", "me/default"):
        monkeypatch.setenv("OTFS_LINK_CACHE", str(tmp_path / chosen))
        disk_cache.write("a", b"code")
        assert disk_cache.read("a") == b"code" and any((tmp_path / used).iterdir())
    assert not (tmp_path / "shared").exists()


def test_every_kernel_has_a_key():
    """One without a key is compiled again in every process."""
    packages = [importlib.import_module(name) for name in ("codes", "otfs_link")]
    names = [each.name for own in packages for each in pkgutil.walk_packages(own.__path__, f"{own.__name__}.")]
    modules = [importlib.import_module(name) for name in names if "__main__" not in name and "sionna" not in name]
    kernels = {each for module in modules for each in vars(module).values() if isinstance(each, Kernel)}
    assert len({cache_key(each.py_func, (), None) for each in kernels}) == len(kernels) > 50
