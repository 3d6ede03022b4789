import subprocess
import sys

KERNEL = "from mrf.runtime.kernels import kernel\n{}\n@kernel\ndef {}():\n    return {}\n"
CALL = "from tree.outer import outer; print(outer(), sum(outer.stats.cache_hits.values()))"


def test_a_cached_kernel_follows_its_callees_and_their_constants(tmp_path):
    tree = tmp_path / "tree"
    tree.mkdir()
    (tree / "__init__.py").touch()
    (tree / "inner.py").write_text(KERNEL.format("from tree.sizes import (\n  N,\n)", "inner", "N"))
    (tree / "outer.py").write_text(
        KERNEL.format("from tree import inner", "outer", "inner.inner()")
    )

    def value_and_hits(constant):
        (tree / "sizes.py").write_text(f"N = {constant}\n")
        (tree / "inner.py").touch()  # as a reinstall would
        return subprocess.check_output([sys.executable, "-B", "-c", CALL], cwd=tmp_path).split()

    assert value_and_hits(1) == [b"1", b"0"]
    assert value_and_hits(1) == [b"1", b"1"]
    assert value_and_hits(2) == [b"2", b"0"]
