"""Station names come through a legacy code page as they were written, or the reader asks."""

import pytest

from kerbcast_tools.ingest.open.code_pages import code_page
from tests.support.command import kerbcast


def table(names):
    return ["time,station,flow", *(f"2026-01-13 0{hour}:00,{name},{100 + hour}" for name in names for hour in range(6))]


def stations(rows):
    return {station for _, station, _, _ in rows}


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
def test_names_are_read_as_written(ingest, page, zone, names):
    assert stations(ingest(table(names), zone=zone, encoding=page)[0]) == names


def test_names_that_several_pages_could_spell_get_a_question_with_its_answer(ingest):
    _, said = ingest(table({"Мост"}), encoding="cp1251", code=1)
    assert "site.csv" in said and "--encoding" in said
    assert "cp1251 reads 'Мост'" in said
    assert stations(ingest(table({"Мост"}), "--encoding", "cp1251", encoding="cp1251")[0]) == {"Мост"}


def test_a_block_may_end_inside_a_character():
    assert code_page("1,環状七号線\n2,環状七号線".encode("cp932")[:-1], "Asia/Tokyo") == "cp932"


def test_a_polish_name_does_not_pass_for_western_signs(ingest):
    assert stations(ingest(table({"Łódź północ"}), encoding="cp1250")[0]) == {"Łódź północ"}


def test_utf_8_with_a_row_in_another_encoding_is_not_taken_for_a_code_page(ingest, tmp_path):
    assert stations(ingest(table({"Süd"}), zone="Asia/Shanghai")[0]) == {"Süd"}
    with (tmp_path / "site.csv").open("a", encoding="cp1252") as file:
        file.write("2026-01-13 06:00,Süd,106\n")
    done = kerbcast("ingest", tmp_path / "site.csv", "--timezone", "Asia/Shanghai")
    assert done.code == 1 and "mostly UTF-8" in done.err
