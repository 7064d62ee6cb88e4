import os
import stat

import pytest

from gpmm_torch.errors import InputError
from gpmm_torch.files import atomic_write, check_writable


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_the_target_appears_only_when_the_block_ends(tmp_path):
    target = tmp_path / "out.csv"
    with atomic_write(target) as temporary:
        temporary.write_text("new")
        assert (temporary.parent, temporary.suffix) == (tmp_path, ".csv")
        assert not target.exists()
    assert target.read_text() == "new"
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_failure_keeps_the_old_file_and_leaves_no_other(tmp_path, failure):
    target = tmp_path / "out.csv"
    target.write_text("old")
    with pytest.raises(failure), atomic_write(target) as temporary:
        temporary.write_text("half")
        raise failure
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_a_new_file_has_the_usual_permissions_and_a_replaced_one_keeps_its_own(tmp_path):
    usual, new, private = (tmp_path / name for name in ("usual", "new", "private"))
    usual.touch()
    private.touch(0o600)
    for target in (new, private):
        with atomic_write(target) as temporary:
            temporary.chmod(0o640)
    assert (mode(new), mode(private)) == (mode(usual), 0o600)


def test_a_link_is_written_through(tmp_path):
    link = tmp_path / "link.csv"
    link.symlink_to("real.csv")
    with atomic_write(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert (tmp_path / "real.csv").read_text() == "new"


def test_a_pipe_is_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    check_writable(pipe)
    with atomic_write(pipe) as path:
        assert path == pipe
    assert pipe.is_fifo()


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_refused_under_any_name(tmp_path, link):
    source = tmp_path / "in.csv"
    source.touch()
    link(source, tmp_path / "alias.csv")
    with pytest.raises(InputError, match="is an input"):
        check_writable(tmp_path / "alias.csv", inputs=[source])


@pytest.mark.parametrize(
    ("name", "cause"), [("", "is a folder"), ("absent/out.csv", "no folder"), ("x" * 300, "too long")]
)
def test_an_impossible_target_is_refused_with_its_cause(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_writable(tmp_path / name)


def test_checking_leaves_nothing_behind(tmp_path):
    check_writable(tmp_path / "out.csv")
    assert not list(tmp_path.iterdir())


def test_a_read_only_file_is_not_replaced(tmp_path):
    path = tmp_path / "kept.gpmm"
    path.write_text("old")
    path.chmod(0o444)
    with pytest.raises(InputError, match="read-only"), atomic_write(path) as temporary:
        temporary.write_text("new")
    assert path.read_text() == "old"
