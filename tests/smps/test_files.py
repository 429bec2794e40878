"""Finding and unpacking the three files."""

import gzip

import pytest

import jaxdro as jd
from jaxdro._smps import text
from tests.support.smps import FILES, assert_is_depot, write_depot

pytestmark = pytest.mark.filterwarnings("error")


def written(folder, names):
    paths = [folder / name for name in names]
    for path, content in zip(paths, FILES.values(), strict=True):
        packed = path.suffix.lower() == ".gz"
        path.write_bytes(gzip.compress(content.encode()) if packed else content.encode())
    return paths


@pytest.mark.parametrize(
    "endings",
    [
        "cor tim sto",
        "core time stoch",
        "COR Time STOCH",
        "mps tim sto.gz",
        "MPS.GZ tim.gz stoch.gz",
    ],
)
def test_any_file_finds_the_others(tmp_path, endings):
    for path in written(tmp_path, [f"depot.v2.{ending}" for ending in endings.split()]):
        assert_is_depot(jd.read_smps(str(path)))


def test_files_of_different_names(tmp_path):
    core, time, stoch = written(tmp_path, ["model.txt", "stages", "demand_27.gz"])
    assert_is_depot(jd.read_smps(core, time=time, stoch=str(stoch)))
    with pytest.raises(FileNotFoundError, match=r"its time file.*`time=`"):
        jd.read_smps(core, stoch=stoch)
    with pytest.raises(ValueError, match="expected an SMPS file"):
        jd.read_smps(core)


def test_a_named_file_comes_before_one_that_lies_beside_the_core(tmp_path):
    core, other = write_depot(tmp_path), tmp_path / "high.sto"
    other.write_text(FILES["sto"].replace("8.0", "9.0"))
    assert jd.read_smps(core, stoch=other).h[-1, 1] == 9
    with pytest.raises(ValueError, match="both given as the stoch file"):
        jd.read_smps(core.with_suffix(".sto"), stoch=other)


def test_plain_files_and_the_ending_cor_are_preferred(tmp_path):
    core = write_depot(tmp_path)
    for name in ("depot.mps", "depot.sto.gz"):
        (tmp_path / name).write_text("not SMPS")
    assert_is_depot(jd.read_smps(core.with_suffix(".tim")))


def test_missing_and_ambiguous_files(tmp_path):
    path = write_depot(tmp_path)
    for arguments in ({"path": tmp_path / "other.cor"}, {"path": path, "time": tmp_path / "t"}):
        with pytest.raises(FileNotFoundError, match="no such file"):
            jd.read_smps(**arguments)
    with pytest.raises(ValueError, match="expected an SMPS file"):
        jd.read_smps(tmp_path)
    path.with_suffix(".stoch").write_text(FILES["sto"])
    with pytest.raises(ValueError, match="could each be its stoch file"):
        jd.read_smps(path)
    path.with_suffix(".tim").unlink()
    with pytest.raises(FileNotFoundError, match="its time file"):
        jd.read_smps(path)


def test_damaged_gzip(tmp_path):
    core = written(tmp_path, ["d.cor.gz", "d.tim", "d.sto"])[0]
    whole = core.read_bytes()
    for damaged in (whole[:-9], whole[:20] + bytes(9) + whole[29:], whole[:-8] + bytes(8)):
        core.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"d\.cor\.gz: the gzip data is damaged"):
            jd.read_smps(core)


def test_the_limits_on_text(tmp_path):
    core = write_depot(tmp_path)
    megabytes = text.MAX_UNPACKED_BYTES // 2**20 + 1
    core.write_bytes(gzip.compress(b"\n" * 2**20) * megabytes)
    with pytest.raises(ValueError, match="unpacked text is larger than the limit of 256 MiB"):
        jd.read_smps(core)
    with core.open("wb") as file:
        file.truncate(text.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="larger than the limit of 2 GiB"):
        jd.read_smps(core)
