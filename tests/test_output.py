import pytest

from bayes_reperr import InputError
from bayes_reperr.output import new_file, new_folder


def write(folder, text, *, overwrite=False, then=None):
    with new_folder(folder, "marker", overwrite=overwrite) as new:
        (new / "marker").write_text(text)
        if then:
            raise then


@pytest.mark.parametrize(
    ("mishap", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), InputError)],
)
def test_a_failed_write_leaves_the_earlier_result_and_nothing_else(tmp_path, mishap, raised):
    write(tmp_path / "out", "old")
    with pytest.raises(raised):
        write(tmp_path / "out", "new", overwrite=True, then=mishap)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert (tmp_path / "out" / "marker").read_text() == "old"


def test_a_result_is_replaced_only_on_request_and_keeps_the_users_files(tmp_path):
    write(tmp_path / "out", "old")
    (tmp_path / "out" / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        write(tmp_path / "out", "new")
    write(tmp_path / "out", "new", overwrite=True)
    contents = {path.name: path.read_text() for path in (tmp_path / "out").iterdir()}
    assert contents == {"marker": "new", "notes.txt": "mine"}


def test_a_folder_that_is_not_a_result_is_never_replaced(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="not an earlier result"):
        write(tmp_path, "new", overwrite=True)


def test_a_file_appears_only_when_it_is_complete(tmp_path):
    with new_file(tmp_path / "out.nc", overwrite=False) as path:
        path.write_text("whole")
        assert not (tmp_path / "out.nc").exists()
    assert (tmp_path / "out.nc").read_text() == "whole"
