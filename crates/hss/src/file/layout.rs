//! Which cell means what: by a header, or by the shape of the rows of a tool that writes none.

use std::fmt;

use super::records::{Records, Splitter};
use super::{Remark, Remarks};
use crate::row::{Column, Row};

const SEPARATORS: [u8; 5] = [b',', b';', b'\t', b'|', b' '];
const MOST_TITLE_LINES: usize = 1000;

/// The kind of a subscriber file.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Layout {
    /// A line names the columns, as in cscfd's own files, pySim's and sysmocom's.
    Header,
    /// pySim's log of the cards that it has programmed.
    PySimLog,
    /// srsRAN's `user_db.csv`.
    SrsRan,
    /// The same in the five columns of its first releases.
    OldSrsRan,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Cell {
    Own(Column),
    /// srsRAN's algorithm.
    Auth,
    /// Says whether [`Self::OpOrOpc`] is the one or the other.
    OpType,
    OpOrOpc,
    Skipped,
}

pub(super) struct Columns {
    pub(super) layout: Layout,
    cells: Vec<Cell>,
    separator: u8,
}

/// One way to read a file, and the line that suggests it.
struct Guess {
    columns: Columns,
    line: usize,
    /// The names in a header that mean nothing to us.
    unknown: String,
}

/// What a line near the top of a file may be.
#[derive(Default)]
struct Sighting {
    header: Option<Guess>,
    shape: Option<Guess>,
    is_comment: bool,
    is_blank: bool,
    /// Whether it has a key and a long number, as the row of a SIM does.
    is_row: bool,
    /// Whether it has one of them among several cells, as a damaged row may.
    may_be_row: bool,
}

impl Sighting {
    fn of(text: &str, line: usize, splitters: &mut [Splitter]) -> Self {
        let comment = uncommented(text);
        let is_blank = text.chars().all(|c| {
            c.is_whitespace() || c == '"' || c.is_ascii() && SEPARATORS.contains(&(c as u8))
        });
        let mut own = Self { is_comment: comment.is_some(), is_blank, ..Self::default() };
        for splitter in
            splitters.iter_mut().filter(|own| text.as_bytes().contains(&own.separator()))
        {
            let (separator, cells) =
                (splitter.separator(), splitter.split(comment.as_deref().unwrap_or(text)));
            let guess = |columns, unknown| Guess { columns, line, unknown };
            own.header = own
                .header
                .or_else(|| Some(guess(Columns::named(&cells, separator)?, unknown(&cells))));
            own.shape = own
                .shape
                .or_else(|| Some(guess(Columns::shaped(&cells, separator)?, String::new())));
            let [has_key, has_number] =
                [is_key, is_long_number].map(|is_it| cells.iter().any(|cell| is_it(cell)));
            own.is_row |= has_key && has_number;
            own.may_be_row |= (has_key || has_number)
                && cells.iter().filter(|cell| !cell.is_empty()).count() >= 3;
        }
        own
    }
}

impl Columns {
    /// Skips titles, comments and `sep=` lines, and leaves `records` at the first row.
    pub(super) fn find(records: &mut Records<'_>, remarks: &mut Remarks) -> Result<Self, Remark> {
        let mut splitters = SEPARATORS.map(Splitter::at);
        let (mut header, mut commented, mut doubtful) = (None::<Guess>, None, Vec::new());
        let guess = loop {
            let Some((line, text)) = records.line() else { break header };
            let text = text.map_err(|text| Remark { line, text })?;
            let seen = Sighting::of(text, line, &mut splitters);
            let has_comments = header.as_ref().is_none_or(|own| own.columns.has_comments());
            // A title can name columns too, so a header holds only once a row follows it.
            let has_rival = seen.shape.is_some() || seen.is_row && commented.is_some();
            let is_row_of =
                |own: &Guess| !has_rival || text.as_bytes().contains(&own.columns.separator);
            let found = if line > MOST_TITLE_LINES {
                header.take()
            } else if seen.is_blank || seen.is_comment && has_comments {
                commented = seen.header.or(commented);
                continue;
            } else if seen.header.is_some() {
                header = seen.header;
                continue;
            } else if let Some(header) = header.take().filter(is_row_of) {
                Some(header)
            } else if let Some(shape) = seen.shape {
                Some(
                    commented
                        .take()
                        .filter(|own| own.columns.corrects(&shape.columns))
                        .unwrap_or(shape),
                )
            } else if seen.is_row && commented.is_some() {
                commented.take()
            } else {
                doubtful.extend(
                    seen.may_be_row
                        .then_some((line, seen.is_row))
                        .or(seen.is_row.then_some((line, true))),
                );
                continue;
            };
            records.unread();
            break found;
        };
        let text = "no line names the columns; start the file with imsi,k,opc or user,password";
        let columns =
            Self::adopt(guess.ok_or_else(|| Remark { line: 1, text: text.into() })?, remarks)?;
        for (line, _) in
            doubtful.into_iter().filter(|&(_, is_row)| is_row || columns.layout != Layout::Header)
        {
            remarks.fault(line, "this looks like a SIM, but stands above the header, or has a cell that is missing or damaged".into());
        }
        records.splitter = Splitter::at(columns.separator);
        Ok(columns)
    }

    /// Whether this header is of rows that have the `shape` of another tool's, and gives a cell another meaning.
    fn corrects(&self, shape: &Self) -> bool {
        let mut pairs = self.cells.iter().zip(&shape.cells);
        self.cells.len() == shape.cells.len()
            && pairs.any(|(own, other)| *own != Cell::Skipped && own != other)
    }

    /// A password may start with anything.
    pub(super) fn has_comments(&self) -> bool {
        self.cells.first() != Some(&Cell::Own(Column::Password))
    }

    /// `None` if the record is blank, a comment, or the header once more.
    pub(super) fn row<'a>(&self, cells: &[&'a str]) -> Result<Option<Row<'a>>, String> {
        let Some(first) = cells.iter().position(|cell| !cell.is_empty()) else { return Ok(None) };
        let is_comment = cells[first].starts_with('#')
            && self.cells.get(first) != Some(&Cell::Own(Column::Password))
            && self.cells.iter().take(first).all(|&cell| cell == Cell::Skipped)
            && !(first > 0
                && self.cells.get(first) == Some(&Cell::Skipped)
                && cells.iter().any(|cell| is_key(cell)));
        let is_header = || {
            let mut meant = self.cells.iter().zip(cells).filter(|own| *own.0 != Cell::Skipped);
            cells.len() == self.cells.len() && meant.all(|(&own, name)| own == Cell::named(name))
        };
        if is_comment || is_header() {
            return Ok(None);
        }
        if self.separator == b' ' && cells.len() < self.cells.len() {
            return Err(
                "a cell is missing, and spaces do not show which; separate the cells by commas"
                    .into(),
            );
        }
        // srsRAN's last cells are not used, so whatever follows them can have shifted nothing.
        if self.layout != Layout::SrsRan
            && cells.iter().skip(self.cells.len()).any(|cell| !cell.is_empty())
        {
            return Err(match self.layout {
                Layout::Header => "the row has more cells than the header; quote any cell that holds the separator".into(),
                layout => format!("the row has more cells than {layout}"),
            });
        }
        let of = |wanted| {
            self.cells
                .iter()
                .zip(cells)
                .find(|own| *own.0 == wanted)
                .map(|own| own.1.to_ascii_lowercase())
        };
        if of(Cell::Auth).is_some_and(|auth| !["mil", "milenage", ""].contains(&&*auth)) {
            return Err("the SIM's Auth is not mil: only Milenage is served, and xor is not; remove the row, or put # before it".into());
        }
        let own = self.cells.iter().zip(cells).filter_map(|(meaning, &cell)| match meaning {
            Cell::Own(column) => Some(Ok((*column, cell))),
            Cell::OpOrOpc => Some(match of(Cell::OpType).as_deref() {
                Some("op") => Ok((Column::Op, cell)),
                Some("opc") => Ok((Column::Opc, cell)),
                _ => Err("OP_Type must say whether the value is an op or an opc".to_owned()),
            }),
            _ => None,
        });
        own.collect::<Result<_, _>>().map(Some)
    }

    /// A header names who, and something else that we know. A title may have one such word.
    fn named(names: &[&str], separator: u8) -> Option<Self> {
        let mut cells: Vec<_> = names.iter().map(|name| Cell::named(name)).collect();
        // Other tools have columns of these names too, with other meanings.
        if !cells.contains(&Cell::OpOrOpc) {
            cells
                .iter_mut()
                .filter(|cell| matches!(cell, Cell::Auth | Cell::OpType))
                .for_each(|cell| *cell = Cell::Skipped);
        }
        let known = cells.iter().filter(|&&cell| cell != Cell::Skipped).count();
        let fewest = if separator == b' ' { names.len().clamp(2, 3) } else { 2 };
        let has_user =
            [Column::Imsi, Column::User].into_iter().any(|own| cells.contains(&Cell::Own(own)));
        (has_user && known >= fewest).then_some(Self { layout: Layout::Header, cells, separator })
    }

    /// Refuses a repeated column, and warns of unknown ones.
    fn adopt(
        Guess { columns: own, line, unknown }: Guess,
        remarks: &mut Remarks,
    ) -> Result<Self, Remark> {
        for (place, cell) in own.cells.iter().enumerate() {
            if let (Cell::Own(column), true) = (cell, own.cells[..place].contains(cell)) {
                return Err(Remark {
                    line,
                    text: format!("two columns give {}; remove one", column.name()),
                });
            }
        }
        if !unknown.is_empty() {
            remarks.warn(line, &format!("unknown columns are skipped: {unknown}"));
        }
        Ok(own)
    }

    /// The layout whose row `cells` is, even after a spreadsheet, which may have left empty columns before it.
    fn shaped(cells: &[&str], separator: u8) -> Option<Self> {
        use Cell::{Auth, OpOrOpc, OpType, Own, Skipped};
        use Column::{Amf, Imsi, K, Op, Opc, Sqn};
        let (blank, end) = (
            cells.iter().position(|own| !own.is_empty())?,
            cells.iter().rposition(|own| !own.is_empty())?,
        );
        let is =
            |cell: &str, words: [&str; 2]| words.iter().any(|word| cell.eq_ignore_ascii_case(word));
        let is_code = |cell: &str| {
            (1..=3).contains(&bare(cell).len())
                && bare(cell).bytes().all(|byte| byte.is_ascii_digit())
        };
        (0..=blank).rev().find_map(|start| {
            let (layout, own): (_, &[_]) = match cells[start..=end] {
                [_, auth, _, _, op_type, _, ..]
                    if is(auth, ["mil", "xor"])
                        || is(op_type, ["op", "opc"]) && is_long_number(cells[start + 2]) =>
                {
                    (
                        Layout::SrsRan,
                        &[
                            Skipped,
                            Auth,
                            Own(Imsi),
                            Own(K),
                            OpType,
                            OpOrOpc,
                            Own(Amf),
                            Own(Sqn),
                            Skipped,
                            Skipped,
                        ],
                    )
                }
                [_, _, mcc, mnc, imsi, _, _, _]
                    if is_code(mcc) && is_code(mnc) && is_long_number(imsi) =>
                {
                    (
                        Layout::PySimLog,
                        &[Skipped, Skipped, Skipped, Skipped, Own(Imsi), Skipped, Own(K), Own(Opc)],
                    )
                }
                [_, imsi, k, op, amf]
                    if is_long_number(imsi)
                        && (is_key(k) || is_key(op))
                        && bare(amf).len() <= 4 =>
                {
                    (Layout::OldSrsRan, &[Skipped, Own(Imsi), Own(K), Own(Op), Own(Amf)])
                }
                _ => return None,
            };
            Some(Self { layout, separator, cells: [&vec![Skipped; start], own].concat() })
        })
    }
}

impl Cell {
    fn named(name: &str) -> Self {
        let others = [("auth", Self::Auth), ("op_type", Self::OpType), ("op/opc", Self::OpOrOpc)];
        let other =
            || others.into_iter().find(|own| name.eq_ignore_ascii_case(own.0)).map(|own| own.1);
        Column::named(name).map(Self::Own).or_else(other).unwrap_or(Self::Skipped)
    }
}

/// The line without its `#`, if it is a comment. A header may number its rows under a lone `#`.
fn uncommented(line: &str) -> Option<String> {
    const GAPS: [char; 5] = ['"', ',', ';', '\t', '|'];
    let rest = line.trim_start_matches(|c| c == ' ' || GAPS.contains(&c)).strip_prefix('#')?;
    (!rest.starts_with(GAPS)).then(|| line.replacen('#', "", 1))
}

/// The names that mean nothing to us. One that may be a key is not shown.
fn unknown(names: &[&str]) -> String {
    let unknown =
        names.iter().filter(|name| !name.is_empty() && Cell::named(name) == Cell::Skipped);
    let shown =
        |name: &&str| if is_key(name) { "one of hex digits".into() } else { format!("{name:?}") };
    unknown.map(shown).collect::<Vec<_>>().join(", ")
}

fn bare(cell: &str) -> &str {
    cell.trim_start_matches(['\'', '=']).trim_matches('"').trim_start_matches("0x")
}

fn is_key(cell: &str) -> bool {
    bare(cell).len() >= 24 && bare(cell).bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// As an IMSI is, whatever a spreadsheet has made of it.
fn is_long_number(cell: &str) -> bool {
    let cell = bare(cell);
    let is_rounded =
        cell.starts_with(|c: char| c.is_ascii_digit()) && cell.to_ascii_uppercase().contains("E+");
    is_rounded
        || (10..=20).contains(&cell.len())
            && cell.bytes().all(|byte| byte.is_ascii_digit() || b".,".contains(&byte))
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Header => "a table with a header",
            Self::PySimLog => "pySim's card log",
            Self::SrsRan => "srsRAN's user_db.csv",
            Self::OldSrsRan => "srsRAN's old user_db.csv",
        })
    }
}
