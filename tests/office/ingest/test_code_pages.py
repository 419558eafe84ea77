"""Station names come through a legacy code page as they were written, or the reader asks."""

import pytest

from kerbcast_tools.ingest.code_pages import code_page
from tests.rig.command import kerbcast


def ingest(folder, names, page, zone, *flags):
    rows = [f"2026-01-13 0{hour}:00,{name},{100 + hour}\n" for name in names for hour in range(6)]
    (folder / "counts.csv").write_text("".join(["time,station,flow\n", *rows]), page)
    return kerbcast("ingest", folder / "counts.csv", "--timezone", zone, *flags)


def stations(done):
    assert done.code == 0, done.err
    return {line.split(",")[1] for line in done.out.splitlines()[1:]}


@pytest.mark.parametrize(
    ("page", "zone", "names"),
    [
        ("cp1250", "Europe/Warsaw", {"Łódź północ", "Świętokrzyska"}),
        ("cp1250", "Europe/Prague", {"Plzeň"}),
        ("cp1254", "Europe/Istanbul", {"Beşiktaş", "Çığlı"}),  # noqa: RUF001
        ("cp1257", "Europe/Riga", {"Brīvības iela"}),
        ("cp1251", "Europe/Moscow", {"\u041c4"}),
        ("cp1253", "Europe/Athens", {"Πειραιώς"}),
        ("cp874", "Asia/Bangkok", {"สีลม"}),
        ("gbk", "Asia/Shanghai", {"人民路"}),
        ("cp932", "Asia/Tokyo", {"環状七号線"}),
        ("cp1252", "Europe/Berlin", {"NordÖst", "Straße ½"}),
        ("cp1252", "Europe/Moscow", {"Süd"}),
        ("koi8_r", "Europe/Moscow", {"Ленинский проспект", "Садовое кольцо"}),
        ("cp1251", "UTC", {"Ленинский проспект", "Садовое кольцо"}),
    ],
)
def test_names_are_read_as_written(tmp_path, page, zone, names):
    assert stations(ingest(tmp_path, names, page, zone)) == names


def test_names_that_several_pages_could_spell_get_a_question_with_its_answer(tmp_path):
    asked = ingest(tmp_path, {"Мост"}, "cp1251", "UTC")
    assert asked.code == 1 and "counts.csv" in asked.err and "--encoding" in asked.err
    assert "cp1251 reads 'Мост'" in asked.err
    assert stations(ingest(tmp_path, {"Мост"}, "cp1251", "UTC", "--encoding", "cp1251")) == {"Мост"}


def test_a_block_may_end_inside_a_character():
    assert code_page("1,環状七号線\n2,環状七号線".encode("cp932")[:-1], "Asia/Tokyo") == "cp932"


def test_a_polish_name_does_not_pass_for_western_signs(tmp_path):
    assert "£" not in ingest(tmp_path, {"Łódź północ"}, "cp1250", "UTC").out


def test_utf_8_with_a_row_in_another_encoding_is_not_taken_for_a_code_page(tmp_path):
    assert stations(ingest(tmp_path, {"Süd"}, "utf-8", "Asia/Shanghai")) == {"Süd"}
    with (tmp_path / "counts.csv").open("a", encoding="cp1252") as file:
        file.write("2026-01-13 06:00,Süd,106\n")
    done = kerbcast("ingest", tmp_path / "counts.csv", "--timezone", "Asia/Shanghai")
    assert done.code == 1 and "mostly UTF-8" in done.err
