import pytest

from config.errors import InputError

WESTERN = "Température (°C);note\n21,5;Größe geprüft\n"
CHINESE = "温度 (℃);备注\n21,5;零点校准\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_western_text(read, encoding):
    table = read(WESTERN.encode(encoding))
    assert table.units == {"Température (°C)": "°C"}
    assert table.texts("note") == ["Größe geprüft"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "gb18030"])
def test_chinese_text(read, encoding):
    table = read(CHINESE.encode(encoding))
    assert table.numbers("温度") == [21.5]
    assert table.texts("备注") == ["零点校准"]


def test_a_degree_sign_is_not_taken_for_half_a_chinese_character(read):
    assert read("T (°C);x\n1;2\n".encode("cp1252")).units == {"T (°C)": "°C"}


@pytest.mark.parametrize(
    ("text", "encoding"), [("Нуль", "cp1251"), ("Проверка нет", "cp1251"), ("점검", "cp949")]
)
def test_an_unsure_code_page_is_refused_only_where_it_matters(read, text, encoding):
    data = f"x;note\n1;{text}\n".encode(encoding)
    assert read(data).numbers("x") == [1]
    with pytest.raises(InputError, match=r'row 2, column "note".*--encoding'):
        read(data).texts("note")
    with pytest.raises(InputError, match="--encoding"):
        read(data).find(text)
    assert read(data, encoding=encoding).texts("note") == [text]


def test_a_stray_byte_in_utf8_leaves_the_names_readable(read):
    assert read("Température (°C);note\n1;caf".encode() + b"\xe9\n").numbers("température") == [1]


@pytest.mark.parametrize(
    ("encoding", "message"),
    [
        ("utf-8", "row 3: is not valid utf-8"),
        ("klingon", "not a usable encoding"),
        ("hex", "not a usable encoding"),
    ],
)
def test_a_wrong_encoding_option_is_refused(read, encoding, message):
    with pytest.raises(InputError, match=message):
        read(b"x;note\n1;a\n2;caf\xe9\n", encoding=encoding)
