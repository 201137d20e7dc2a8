"""MPS and QPS files: their meaning, the ways they are saved, their faults, HiGHS as a second reader."""

import bz2
import gzip
import io
import lzma
import random
import re
import warnings
import zipfile

import highspy
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import pdsolve as pds

SAMPLE = """\
NAME          SAMPLE (two words)
* Every kind of row, range and bound. Größe: 5 x 6.
ROWS
 L  CAP
 N  COST
 G  NEED
 E  UPWARD
 E  DOWNWARD
 N  SPARE
COLUMNS
    X1        COST               1.5   CAP                 1.
    X1        NEED           2.5E+01
    X2        COST               -2.   UPWARD              .5
    X3        DOWNWARD        1.0E-1   SPARE               7.
    X4        CAP                 3.
    X5        NEED               -1.
    X6        COST                0.
RHS
    RHS       COST                4.   CAP                10.
    RHS       NEED                1.   UPWARD              2.
    RHS       DOWNWARD            3.
RANGES
    RNG       CAP                -4.   NEED                2.
    RNG       UPWARD              1.   DOWNWARD           -1.
BOUNDS
 UP BND       X1                  4.
 LO BND       X2                 -1.
 UP BND       X2             1.0E+30
 FX BND       X3                 25.
 FR BND       X4
 MI BND       X5
 PL BND       X6
QUADOBJ
    X1        X1                  8.
    X2        X1                  2.
    X2        X2                 10.
ENDATA
"""
QMATRIX = SAMPLE.replace("QUADOBJ\n", "QMATRIX\n    X1        X2                  2.\n")
FREE = re.sub(" +", " ", SAMPLE)


@pytest.fixture
def read(tmp_path):
    def read(content, reader=pds.read_mps_data, **options):
        path = tmp_path / "model.anything"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, **options)

    return read


def numbers(data):
    return [
        data.sense,
        data.P.toarray(),
        data.q,
        data.constant,
        data.A.toarray(),
        data.l,
        data.u,
        *data.bounds,
    ]


def test_the_meaning_of_every_section(read):
    data = read(SAMPLE)
    assert (data.name, data.sense, data.sign, data.constant) == ("SAMPLE (two words)", "minimize", 1, -4)
    assert data.row_names == ("CAP", "NEED", "UPWARD", "DOWNWARD", "SPARE")
    assert data.column_names == ("X1", "X2", "X3", "X4", "X5", "X6")
    assert_array_equal(data.q, [1.5, -2, 0, 0, 0, 0])
    A = {(0, 0): 1, (0, 3): 3, (1, 0): 25, (1, 4): -1, (2, 1): 0.5, (3, 2): 0.1, (4, 2): 7}
    assert dict(data.A.todok()) == A
    assert dict(data.P.todok()) == {(0, 0): 8, (0, 1): 2, (1, 0): 2, (1, 1): 10}
    assert_array_equal([data.l, data.u], [[6, 1, 2, 2, -inf], [10, 3, 3, 3, inf]])
    assert_array_equal(data.bounds, [[0, -1, 25, -inf, -inf, 0], [4, inf, 25, inf, inf, inf]])
    assert "QP to minimize, 5 x 6" in repr(data)


SAME = {
    "free": FREE,
    "qmatrix": QMATRIX,
    "qsection": SAMPLE.replace("QUADOBJ", "QSECTION      COST"),
    "upper triangle": FREE.replace("X2 X1", "X1 X2"),
    "crlf": SAMPLE.replace("\n", "\r\n"),
    "cr": SAMPLE.replace("\n", "\r"),
    "no last newline": SAMPLE.rstrip(),
    "dos end": SAMPLE + "\x1a",
    "tabs": FREE.replace(" ", "\t"),
    "no-break spaces": SAMPLE.replace(" ", "\xa0"),
    "lower case": SAMPLE.lower(),
    "indented": SAMPLE.replace("\n", "\n  "),
    "not indented": FREE.replace("\n ", "\n"),
    "blank lines and comments": SAMPLE.replace("\n", "  \n\n*ENDATA\n"),
    "dollar comments": FREE.replace("X4 CAP 3.", "X4 CAP 3. $ NEED 1").replace("L CAP", "L CAP $tons"),
    "dollar names": FREE.replace("CAP", "$CAP").replace("X1", "$X1"),
    "fortran": FREE.replace("2.5E+01", "2.5D+01").replace("1.0E-1", "1d-1").replace("1.0E+30", "0.1+101"),
    "infinity": FREE.replace("1.0E+30", "+Infinity"),
    "spaces in names": SAMPLE.replace("NEED", "A 1 ").replace("X1 ", "X 1").replace("BND", "B D"),
    "keywords as names": FREE.replace("\n ", "\n")
    .replace("X1", "RHS")
    .replace("X2", "NAME")
    .replace("X4", "SOS"),
    "numbers as names": SAMPLE.replace("X", " ").replace("F  BND", "FX BND").replace("BND", "  1"),
    "no set names": re.sub(" (RHS|RNG|BND) ", " ", FREE),
    "blank set names": re.sub(" (RHS|RNG|BND) ", "     ", SAMPLE.replace("NEED", "A 1 ")),
    "continued column": SAMPLE.replace("X1        NEED", "          NEED"),
    "column in two places": FREE.replace(" X1 NEED 2.5E+01\n", "").replace("RHS\n", " X1 NEED 25\nRHS\n"),
    "number after FR": FREE.replace("FR BND X4", "FR BND X4 0"),
    "empty markers": FREE.replace("RHS\n", " M 'MARKER' 'INTORG'\n M 'MARKER' 'INTEND'\nRHS\n"),
    "no name": SAMPLE.split("\n", 1)[1],
    **{name: SAMPLE.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{name: SAMPLE.replace("X1 ", "X ü").encode(name) for name in ("cp1252", "cp850", "mac-roman")},
    **{module.__name__: module.compress(SAMPLE.encode("utf-16")) for module in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("variant", SAME)
def test_however_it_is_saved(read, variant):
    assert_equal(numbers(read(SAME[variant])), numbers(read(SAMPLE)))


def test_names_keep_their_spelling(read):
    assert read(SAME["spaces in names"]).column_names[0] == "X 1"
    assert read(SAME["cp1252"]).column_names[0] == "X ü"
    assert read(SAME["cp850"], encoding="cp850").column_names[0] == "X ü"
    with pytest.raises(ValueError, match="encoding"):
        read(SAMPLE, encoding="klingon")


@pytest.mark.parametrize("header", ["OBJSENSE\n    MAX", "OBJSENSE\nMAXIMIZE", "objsense max"])
def test_the_sense(read, header):
    data = read(SAMPLE.replace("ROWS", f"{header}\nROWS"))
    assert (data.sense, data.sign, data.q[0]) == ("maximize", -1, 1.5)


def test_a_named_objective(read):
    data = read(SAMPLE.replace("ROWS", "OBJNAME\n SPARE\nROWS"))
    assert_array_equal(data.q, [0, 0, 7, 0, 0, 0])
    assert "COST" in data.row_names


def test_doubtful_files_warn(read):
    with pytest.warns(UserWarning, match="line 26: column 'X1' has a negative upper bound"):
        lower, upper = read(FREE.replace("UP BND X1 4.", "UP BND X1 -4.")).bounds
    assert (lower[0], upper[0]) == (-inf, -4)
    with pytest.warns(UserWarning, match="line 1: a comment says to maximize"):
        assert read("*SENSE:Maximize\n" + SAMPLE).sense == "minimize"


@pytest.mark.parametrize(
    "old, new, message",
    [
        (" X4 CAP", " M 'MARKER' 'INTORG'\n X4 CAP", "line 16: column 'X4' is an integer .* line 15"),
        ("FR BND X4", "BV BND X4", "line 30: .*integer"),
        ("UP BND X1", "UI BND X1", "line 26: .*integer"),
        ("UP BND X1", "SC BND X1", "line 26: .*semi-continuous"),
        ("UP BND X1", "UB BND X1", "line 26: unknown bound type 'UB'"),
        ("X4 CAP", "X4 CUP", "line 15: unknown row 'CUP'"),
        ("RHS NEED", "RHS need", "line 20: unknown row 'need'"),
        ("RNG CAP", "RNG CUP", "line 23: unknown row 'CUP'"),
        ("X2 X1", "X2 X7", "line 35: unknown column 'X7'"),
        *[
            ("1.5", bad, "line 11: bad number")
            for bad in ("1,5", "1.5.", "1_5", "nan", "inf", "1e999", "1-5")
        ],
        ("X4 CAP 3.", "X4 CAP", "line 15: expected a column name"),
        ("RHS DOWNWARD 3.", "RHS DOWNWARD", "line 21: the number for row 'DOWNWARD' is missing"),
        ("RHS DOWNWARD 3.", "DOWNWARD 3.", "line 21: a field is missing"),
        ("RHS DOWNWARD 3.", "RHS DOWNWARD 1e30", "line 21: no point can meet"),
        ("RHS DOWNWARD", "RHS CAP", "line 21: a second right-hand side"),
        ("RNG UPWARD", "RNG CAP", "line 24: a second range"),
        ("CAP 10.", "CAP 1e30", "line 23: a range needs a finite"),
        ("X1 NEED", "X1 CAP", "line 12: a second entry for 'X1' and 'CAP'"),
        ("G NEED", "G CAP", "line 6: row 'CAP' is declared twice"),
        ("G NEED", "X NEED", "line 6: unknown row type"),
        ("LO BND X2 -1.", "LO BND X1 5.", "line 27: .*lower bound 5.0 above its upper bound 4.0"),
        ("LO BND X2 -1.", "UP BND X1 5.", "line 27: a second, different upper bound"),
        ("LO BND X2 -1.", "LO BND X2 1e30", "line 27: no point can meet"),
        ("X2 X2", "X1 X2", "line 36: .*QUADOBJ takes one triangle"),
        ("QUADOBJ", "QMATRIX", "line 35: QMATRIX is not symmetric"),
        ("QUADOBJ", "QCMATRIX CAP", "line 34: .*quadratic constraints"),
        ("QUADOBJ", "QSECTION CAP", "line 33: .*only the objective"),
        ("QUADOBJ", "SOS", "line 34: .*special ordered sets"),
        ("RANGES", "RANGE", "line 22: unknown section 'RANGE'"),
        ("ROWS", "OBJSENSE\n UP\nROWS", "line 4: OBJSENSE must be MIN or MAX"),
        ("ROWS", "OBJSENSE\nROWS", "line 4: OBJSENSE has no value"),
        ("ROWS", "OBJNAME CAP\nROWS", "line 3: OBJNAME 'CAP' is not a row of type N"),
        ("QUADOBJ", "ENDATA\nQUADOBJ", "line 34: 'QUADOBJ' follows ENDATA"),
        ("NAME", "Minimize", "line 1: .*is this an MPS file"),
        ("SAMPLE", "x" * 70_000, "line 1: longer than"),
    ],
    ids=lambda text: text[:24],
)
def test_a_fault_is_named_with_its_line(read, old, new, message):
    with pytest.raises(ValueError, match=f"model.anything: {message}"):
        read(FREE.replace(old, new))


@pytest.mark.parametrize(
    ("before", "lines", "message"),
    [
        ("RANGES", " OTHER CAP 99", "the RHS set 'OTHER' is ignored"),
        ("BOUNDS", " OTHER CAP 99", "the RANGES set 'OTHER' is ignored"),
        ("QUADOBJ", " UP OTHER X1 99\n FR OTHER X9", "the BOUNDS set 'OTHER' is ignored"),
        ("BOUNDS", " RNG COST 5", "row 'COST' is of type N"),
    ],
)
def test_what_does_not_count_is_ignored_with_one_warning(read, before, lines, message):
    with pytest.warns(UserWarning, match=message) as caught:
        data = read(FREE.replace(before, f"{lines}\n{before}"))
    assert len(caught) == 1
    np.testing.assert_equal(numbers(data), numbers(read(FREE)))


def test_an_empty_section_holds_nothing_to_refuse(read):
    np.testing.assert_equal(numbers(read(FREE.replace("ENDATA", "SOS\nENDATA"))), numbers(read(FREE)))


def test_a_column_that_only_has_a_bound_is_added(read):
    with pytest.warns(UserWarning, match="does not declare 'SPARE'"):
        data = read(FREE.replace("QUADOBJ", " FX BND SPARE 2\nQUADOBJ"))
    assert (data.column_names[-1], data.q[-1], data.bounds[0][-1], data.bounds[1][-1]) == ("SPARE", 0, 2, 2)


def test_a_fault_is_found_past_names_with_spaces(read):
    with pytest.raises(ValueError, match="line 29: bad number '2S.'"):
        read(SAME["spaces in names"].replace("25.", "2S."))


def test_a_file_cut_anywhere_is_called_truncated(read):
    for end in range(len("NAME"), len(SAMPLE) - 1):
        with pytest.raises(ValueError, match=r"line \d+: the file is truncated"):
            read(SAMPLE[:end])
    for name in ("gzip", "bz2", "lzma", "utf-16"):
        with pytest.raises(ValueError, match=r"line \d+: the file is truncated"):
            read(SAME[name][:-21])


def test_what_is_not_a_model(read, tmp_path):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as files:
        files.writestr("model.mps", SAMPLE)
    for content, cause in [("", "empty"), ("NAME\nENDATA", "no column"), (archive.getvalue(), "unpack")]:
        with pytest.raises(ValueError, match=cause):
            read(content)
    with pytest.raises(FileNotFoundError):
        pds.read_mps(tmp_path / "absent.mps")
    with pytest.raises(TypeError, match="path"):
        pds.read_mps(io.StringIO(SAMPLE))


def test_the_size_limit_applies_after_decompression(read):
    content = (SAMPLE + "\n" * 100_000).encode()
    assert read(gzip.compress(content), max_bytes=len(content)).q.size == 6
    with pytest.raises(ValueError, match="max_bytes"):
        read(gzip.compress(content), max_bytes=len(content) - 1)


def test_a_damaged_file_is_read_soundly_or_refused_with_a_line(read):
    rng, refused = random.Random(0), 0
    for _ in range(1500):
        pieces = re.split(r"(\s+)", rng.choice([SAMPLE, FREE, QMATRIX, SAME["spaces in names"]]))
        for _ in range(rng.randint(1, 3)):
            pieces[rng.randrange(len(pieces))] = rng.choice([*rng.sample(pieces, 4), "", "$", "-1e30", "\0"])
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                data = read("".join(pieces))
        except ValueError as error:
            assert re.search(r": line \d+: ", str(error))
            refused += 1
        else:
            lower, upper = np.r_[data.l, data.bounds[0]], np.r_[data.u, data.bounds[1]]
            assert np.all((lower <= upper) & (lower < inf) & (upper > -inf))
            assert np.isfinite(np.r_[data.q, data.A.data, data.P.data, data.constant]).all()
    assert 0 < refused < 1500


def random_file(rng, m=6, n=8):
    """Small whole numbers, so that two readers agree exactly."""
    lines = ["NAME random", "OBJSENSE", f" {rng.choice(['MIN', 'MAX'])}", "ROWS", " N obj"]
    lines += [f" {rng.choice(list('ELG'))} r{i}" for i in range(m)]
    rows = ["obj", *(f"r{i}" for i in range(m))]
    entries = lambda name, rows: [f" {name} {row} {rng.choice([-3, -1, 2, 5])}" for row in rows]
    lines += ["COLUMNS", *(e for j in range(n) for e in entries(f"x{j}", rng.choice(rows, 3, replace=False)))]
    lines += ["RHS", *entries("rhs", rows[:-1]), "RANGES", *entries("rng", rows[3:]), "BOUNDS"]
    kinds = [
        ["UP 4"],
        ["LO -2"],
        ["FX 1"],
        ["FR "],
        ["MI "],
        ["PL "],
        ["MI ", "UP -3"],
        ["LO -5", "UP -1"],
        [],
    ]
    lines += [
        f" {kind[:2]} bnd x{j} {kind[3:]}" for j in range(n) for kind in kinds[rng.integers(len(kinds))]
    ]
    section = rng.choice(["QUADOBJ", "QMATRIX"])
    P = rng.integers(0, 2, (n, n))
    P = P + P.T + np.eye(n)
    pairs = zip(*np.nonzero(np.triu(P) if section == "QUADOBJ" else P))
    return "\n".join([*lines, section, *(f" x{i} x{j} {P[i, j]}" for i, j in pairs), "ENDATA", ""])


@pytest.mark.parametrize("seed", range(20))
def test_highs_reads_the_same_and_we_read_what_it_writes(tmp_path, seed):
    ours, theirs = tmp_path / "ours.mps", tmp_path / "theirs.mps"
    ours.write_text(random_file(np.random.default_rng(seed)))
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(ours))
    highs.writeModel(str(theirs))
    model = highs.getModel()
    lp = model.lp_
    dense = lambda M, rows: scipy.sparse.csc_array(
        (M.value_, M.index_, M.start_), (rows, lp.num_col_)
    ).toarray()
    P = dense(model.hessian_, lp.num_col_)
    expected = [lp.sense_.name[1:].lower(), P + np.tril(P, -1).T, lp.col_cost_, lp.offset_]
    expected += [dense(lp.a_matrix_, lp.num_row_), lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_]
    assert_equal(numbers(pds.read_mps_data(ours)), expected)
    assert_equal(numbers(pds.read_mps_data(theirs)), expected)


# The most of 10 + 4x + 6y - x^2 - y^2 with x + y <= 3 is 21, at (1, 2), where the row's price is 2.
CONCAVE = """\
OBJSENSE MAX
ROWS
 N gain
 L total
COLUMNS
 x gain 4 total 1
 y gain 6 total 1
RHS
 rhs gain -10 total 3
BOUNDS
 UP bnd x 1e300
QUADOBJ
 x x -2
 y y -2
ENDATA
"""


def test_a_maximization_is_negated_in_either_precision(read):
    assert read(CONCAVE, pds.read_mps).dtype == np.float64
    with jax.enable_x64(False):
        solution = pds.solve(read(CONCAVE, pds.read_mps))
    assert solution.x.dtype == np.float32
    assert_allclose(
        [*solution.x, solution.objective, *solution.multipliers.within], [1, 2, -21, 2], rtol=2e-3
    )


def test_a_file_with_no_row_and_no_objective(read):
    solution = pds.solve(read("ROWS\n N c\nCOLUMNS\n x c 0\nBOUNDS\n FX b x 2\nENDATA", pds.read_mps))
    assert solution.converged and solution.x[0] == 2


def test_what_cannot_be_a_problem(read):
    with pytest.raises(ValueError, match="concave"):
        read(CONCAVE.replace("-2", "2"), pds.read_mps)
    with jax.enable_x64(False), pytest.raises(ValueError, match="overflows float32"):
        read(CONCAVE.replace("gain 4", "gain 4e50"), pds.read_mps)
