import pytest

from config.errors import InputError

TEN_O_CLOCK = 1_773_396_000  # date -ud '2026-03-13 10:00' +%s
A, B = "2026-03-13 10:00:00", "2026-03-13 10:00:02"
PLAIN = f"time,N2O,flow\n{A},1.5,20\n{B},2.5,30\n"
SAME_TABLE = {
    "plain": PLAIN,
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", " "),
    "spaces, date and time apart": "date " + PLAIN.replace(",", "   "),
    "spaces, units in the header": f"time N2O (ppm) flow [t/h]\n{A} 1,5 20\n{B} 2,5 30\n",
    "aligned": f"Time stamp  N2O  flow  valve state\n{A}  1.5  20  half open\n{B}  2.5  30  shut\n",
    "Windows line ends": PLAIN.replace("\n", "\r\n"),
    "Mac line ends": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.strip(),
    "quoted": f'"time","N2O","flow"\n"{A}","1,5","20"\n"{B}","2,5","30"\n',
    "padded": PLAIN.replace(",", " , "),
    "titles": f'Plant 1, "north" stack\n"3 inch probe\nDate:,2026-03-13\nN2O time series\n\n{PLAIN}',
    "padded titles": f"Report,,\nExported,2026-03-14,\n,,\n{PLAIN}",
    "a small table in the titles": f"Date,Shift\n2026-03-13,2\n\n{PLAIN}",
    "separator line": "sep=;\n" + PLAIN.replace(",", ";"),
    "group names": f",Stack,Stack\n{PLAIN}",
    "units row": PLAIN.replace("flow\n", "flow\n,ppm,Nm3/h\n"),
    "units and kinds": PLAIN.replace("flow\n", "flow\nTS,ppm,t/h\n,Avg,Smp\n"),
    "units after commas": f"time;N2O, ppm;flow, t/h\n{A};1,5;20\n{B};2,5;30\n",
    "commented": f"# logger 7\n# time,N2O,flow\n{A},1.5,20\n# restarted, by hand\n{B},2.5,30\n",
    "blank rows": PLAIN.replace("20\n", "20\n\n  \n,,\n") + "\n\n",
    "header again": PLAIN.replace("20\n", "20\n\ufefftime,N2O,flow\n"),
    "totals": PLAIN + "Total,4,50\nAverage,2,25\n",
    "rows end in a separator": PLAIN.replace("0\n", "0,\n"),
    "header ends in a separator": PLAIN.replace("flow", "flow,"),
    "line break in a note": f'time,N2O,flow,note\n{A},1.5,20,"one\ntwo"\n{B},2.5,30,\n',
    "zero bytes at the end": PLAIN + "\0" * 100,
    "LI-COR": f"Model:\tX\nDATAH\tSECONDS\tDATE\tTIME\tN2O\tflow\nDATAU\tsecs\tdate\ttime\tppb\t\n"
    f"DATA\t1\t{A}\t1.5\t20\nDATA\t3\t{B}\t2.5\t30\n".replace(" ", "\t"),
}


@pytest.mark.parametrize("wanted", [(), ("n2o", "flow", "absent")])
@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_same_table(read, form, wanted):
    table = read(SAME_TABLE[form], wanted)
    assert table.times() == [TEN_O_CLOCK, TEN_O_CLOCK + 2]
    assert table.numbers("n2o") == [1.5, 2.5]
    assert table.numbers("flow") == [20, 30]


@pytest.mark.parametrize(("composition", "supplier"), [("Pt 95 Rh 5", "Acme Ltd"), ("Pt 95", "")])
def test_numbers_inside_text_do_not_overrule_tabs(read, composition, supplier):
    text = f"campaign\tcomposition\tsupplier\nc1\t{composition}\t{supplier}\n"
    table = read(text, ("campaign", "composition", "supplier"))
    assert table.texts("composition") == [composition]


def test_row_numbers_are_the_files_lines(read):
    table = read('Title\n\na,note\nppm,\n1,"x\ny"\n\n2,z\n')
    assert (list(table.row_numbers), len(table)) == ([5, 8], 2)
    assert table.texts("note") == ["x y", "z"]


def test_units_come_from_the_header_or_the_row_under_it(read):
    table = read("N2O (ppm),T [°C],flow_t/h,p,n2o_min\n,,,[kPa],-\n1,2,3,4,5\n")
    assert table.units == {"N2O (ppm)": "ppm", "T [°C]": "°C", "flow_t/h": "t/h", "p": "kPa"}


@pytest.mark.parametrize("name", ["stack_flow", "STACK FLOW", "stackflow", "Stack flow [Nm3/h]"])
def test_find_ignores_case_spacing_and_unit(read, name):
    assert read("Stack Flow (Nm3/h),b\n1,2\n").find(name) == "Stack Flow (Nm3/h)"


def test_find_takes_no_other_unit_or_longer_name(read):
    table = read("N2O (ppb),n2o_primary\n1,2\n")
    assert table.find("N2O (ppm)") is None
    assert table.find("primary") is None


def test_a_name_that_fits_two_columns_is_refused(read):
    table = read("N2O (ppm),N2O (mg/Nm3),a,a\n1,2,3,4\n")
    assert table.numbers("N2O (mg/Nm3)") == [2]
    for name in ("n2o", "a"):
        with pytest.raises(InputError, match="more than one column fits"):
            table.find(name)


def test_require_suggests_the_nearest_name(read):
    with pytest.raises(InputError, match='no column "measured"; did you mean "mesured"'):
        read("reference,mesured\n0,1\n").require("measured")


def test_dashes_for_units_are_no_row_of_data(read):
    assert read("reference,measured\n-,-\n0,1\n").numbers("measured") == [1]


def test_tag_numbers_can_be_names(read):
    assert read(f"time,101,102\n{A},1,2\n").numbers("102") == [2]


def test_labels_that_look_like_totals_are_data(read):
    assert read("point,measured\nmin,1\nmax,2\n# 3,3\nTotal,6\n").numbers("measured") == [1, 2, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + f"{B},2.", 'row 4: ends before column "flow"'),
        (PLAIN.replace("1.5,20", "1.5"), 'row 2: ends before column "flow"'),
        (PLAIN.replace("2.5", "2,5"), "row 3: has 4 cells for 3 columns"),
        (PLAIN.replace("2.5,30", "2,5,"), "row 3: has 4 cells for 3 columns"),
        (PLAIN.replace(".", ","), "row 2: has 4 cells for 3 columns"),
        (PLAIN + f"time,N2O,flow,o2\n{B},1,2,3\n", "row 4: has 4 cells for 3 columns"),
        (PLAIN.replace("2.5", '"2.5'), "row 3: a quote does not close"),
        ('a,note\n1,x\n2,"\n3,"\n4,y\n', "row 3: a quote does not close"),
        ("1,2\n3,4\n", "no header was found"),
        ("time,n2o\n", "no rows of values"),
        (" \n", "is empty"),
        (b"\x7fELF\x02\x01\x01\0\0", "neither text nor a workbook"),
    ],
)
def test_a_broken_file_is_refused_with_its_location(read, content, message):
    with pytest.raises(InputError, match=f"log.csv: .*{message}"):
        read(content, ["n2o", "flow", "o2"])


def test_a_first_row_of_words_is_not_taken_for_units_or_header(read):
    with pytest.raises(InputError, match='row 2, column "measured": "broken" is not a number'):
        read("reference,measured\nzero,broken\n0,1\n", ["reference", "measured"]).numbers("measured")
