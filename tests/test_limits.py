import pytest

from sbgpu import InputError, limits

GIB = 2**30


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 3 * GIB),
        (
            {
                "proc/self/cgroup": "0::/jobs/one\n",
                "sys/fs/cgroup/jobs/one/memory.max": "max\n",
                "sys/fs/cgroup/jobs/one/memory.current": "5\n",
                "sys/fs/cgroup/jobs/memory.max": 2 * GIB,
                "sys/fs/cgroup/jobs/memory.current": GIB,
                "sys/fs/cgroup/jobs/memory.stat": "anon 1\ninactive_file 100\n",
            },
            GIB + 100,
        ),
        (
            {
                "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/not-mounted\n",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": GIB,
                "sys/fs/cgroup/memory/memory.usage_in_bytes": 24,
            },
            GIB - 24,
        ),
    ],
)
def test_available_memory(tmp_path, monkeypatch, files, expected):
    for name, content in {"proc/meminfo": f"MemFree: 1 kB\nMemAvailable: {3 * 2**20} kB\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    assert limits.available_memory() == expected


def test_a_machine_without_proc(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    assert 2**26 < limits.available_memory() < 2**50


def test_require_memory(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 2 * GIB)
    limits.require_memory(2 * GIB, "a job")
    with pytest.raises(InputError, match=r"^a job needs about 74\.5 GiB of memory, and 2 GiB is available$"):
        limits.require_memory(8e10, "a job")
