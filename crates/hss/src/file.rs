//! The subscriber file: CSV, as editors and spreadsheets save it.

use std::borrow::Cow;
use std::collections::HashMap;

use csv::{ReaderBuilder, StringRecord};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use ims_types::{Domain, PrivateUserIdentity, PublicUserIdentity};

use crate::Subscriber;
use crate::directory::MAX_SHARERS;
use crate::provisioning::StoredRow;
use crate::row::{Column, Row};
use crate::subscriber::Origin;

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// After this many faults the rest of the file is not read.
const MOST_ERRORS: usize = 20;
/// Follows the text, and comes out as a record of its own unless a quote is left open.
const END_MARK: &str = "\u{ffff}";

/// The content of a subscriber file that has no fault.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct SubscriberFile {
    /// The subscribers, in the order of their rows.
    pub subscribers: Vec<Subscriber>,
    /// What was skipped or mended: one remark for each kind, at its first line.
    pub warnings: Vec<Remark>,
}

/// Something to tell about one line. It never holds a key or a password.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Remark {
    /// The line, counted from 1.
    pub line: usize,
    /// What is the matter, and what to do.
    pub text: String,
}

impl SubscriberFile {
    /// Reads every row, or names the faulty ones.
    pub fn read(bytes: &[u8], domain: &Domain) -> Result<Self, Vec<Remark>> {
        Self::read_as(Reading::default(), bytes, domain)
    }

    /// The same for an HSS on a shared store, which gives the rows to the other nodes.
    pub fn read_to_share(bytes: &[u8], domain: &Domain) -> Result<Self, Vec<Remark>> {
        Self::read_as(Reading { keeps_rows: true, ..Reading::default() }, bytes, domain)
    }

    fn read_as(mut reading: Reading, bytes: &[u8], domain: &Domain) -> Result<Self, Vec<Remark>> {
        let text = decode(bytes).map_err(|text| vec![Remark { line: 1, text: text.into() }])?;
        let text = text.replace("\r\n", "\n").replace('\r', "\n") + "\n" + END_MARK;

        let (header, rows) =
            Header::find(&text, &mut reading.file.warnings).map_err(|error| vec![error])?;

        let mut reader =
            csv_format(header.separator).comment(header.comment()).from_reader(rows.as_bytes());
        let (mut record, mut line, mut read) = (StringRecord::new(), header.line + 1, 0);
        while reading.errors.len() < MOST_ERRORS && reader.read_record(&mut record).unwrap_or(false)
        {
            let written = &rows[read..reader.position().byte() as usize];
            let is_skipped =
                |line: &&str| line.is_empty() || line.bytes().next() == header.comment();
            let row_line = line + written.lines().take_while(is_skipped).count();
            if !written.ends_with(END_MARK) {
                reading.add(row_line, &header, &record, domain);
            } else if &record[0] != END_MARK {
                reading.errors.push(Remark {
                    line: row_line,
                    text: "a quote is never closed; close it".into(),
                });
            }
            (line, read) = (line + written.matches('\n').count(), read + written.len());
        }
        if reading.errors.is_empty() { Ok(reading.file) } else { Err(reading.errors) }
    }
}

fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, &'static str> {
    let encoding = match bytes {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            return Err("this is a workbook or an archive; save the sheet as CSV");
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err("this is not text in UTF-8 or UTF-16; save it as UTF-8");
        }
        [_, 0, ..] => UTF_16LE,
        [0, _, ..] => UTF_16BE,
        _ if Encoding::for_bom(bytes).is_none() && str::from_utf8(bytes).is_err() => WINDOWS_1252,
        _ => encoding_rs::UTF_8,
    };
    match encoding.decode(bytes) {
        (text, _, false) => Ok(text),
        _ => Err("the text is damaged or mixes encodings; save it as UTF-8"),
    }
}

fn csv_format(separator: u8) -> ReaderBuilder {
    let mut format = ReaderBuilder::new();
    format.delimiter(separator).has_headers(false).flexible(true);
    format
}

/// A cell without the space around it, and without quotes that a space hid from the CSV reader.
fn clean(cell: &str) -> &str {
    let trimmed = cell.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}')
    });
    let unquoted = trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    unquoted.filter(|_| cell.starts_with(' ')).unwrap_or(trimmed)
}

struct Header {
    line: usize,
    separator: u8,
    columns: Vec<Option<Column>>,
}

impl Header {
    /// Skips titles, comments and `sep=` lines, and returns the header with the text after it.
    fn find<'a>(text: &'a str, warnings: &mut Vec<Remark>) -> Result<(Self, &'a str), Remark> {
        const MOST_TITLE_LINES: usize = 1000;
        let mut rest = text;
        for (line, written) in (1..MOST_TITLE_LINES).zip(text.split_inclusive('\n')) {
            rest = &rest[written.len()..];
            for separator in SEPARATORS
                .into_iter()
                .filter(|&s| written.contains(char::from(s)) && !written.starts_with('#'))
            {
                let names = csv_format(separator)
                    .from_reader(written.as_bytes())
                    .into_records()
                    .flatten()
                    .next();
                let names: Vec<_> = names.iter().flatten().map(clean).collect();
                let columns: Vec<_> = names.iter().map(|name| Column::named(name)).collect();
                if columns.contains(&Some(Column::Imsi)) || columns.contains(&Some(Column::User)) {
                    let header = Self { line, separator, columns };
                    warnings.extend(header.check(&names)?);
                    return Ok((header, rest));
                }
            }
        }
        let text = "no line names the columns; start the file with imsi,k,opc or user,password";
        Err(Remark { line: 1, text: text.into() })
    }

    /// Refuses a repeated column, and warns of unknown ones.
    fn check(&self, names: &[&str]) -> Result<Option<Remark>, Remark> {
        let known: Vec<_> = self.columns.iter().flatten().collect();
        if let Some(column) =
            known.iter().enumerate().find_map(|(i, c)| known[..i].contains(c).then_some(c))
        {
            let text = format!("two columns give {}; remove one", column.name());
            return Err(Remark { line: self.line, text });
        }
        let unknown = names.iter().filter(|name| !name.is_empty() && Column::named(name).is_none());
        let unknown: Vec<_> = unknown.map(|name| format!("{name:?}")).collect();
        let text = format!("unknown columns are skipped: {}", unknown.join(", "));
        Ok((!unknown.is_empty()).then_some(Remark { line: self.line, text }))
    }

    /// What starts a comment line. A password may start with anything.
    fn comment(&self) -> Option<u8> {
        (self.columns.first() != Some(&Some(Column::Password))).then_some(b'#')
    }
}

#[derive(Default)]
struct Reading {
    file: SubscriberFile,
    keeps_rows: bool,
    errors: Vec<Remark>,
    /// The first line that gave each identity, and how many more may give it.
    lines: HashMap<PublicUserIdentity, (usize, usize)>,
    users: HashMap<PrivateUserIdentity, usize>,
}

impl Reading {
    fn add(&mut self, line: usize, header: &Header, record: &StringRecord, domain: &Domain) {
        let cells = || record.iter().map(clean);
        let repeats_header = cells().map(Column::named).eq(header.columns.iter().copied());
        let is_comment = header.comment().is_some()
            && cells().next().is_some_and(|first| first.starts_with('#'));
        if cells().all(str::is_empty) || repeats_header || is_comment {
            return;
        }
        let row: Row<'_> = header
            .columns
            .iter()
            .zip(cells())
            .filter_map(|(c, cell)| Some(((*c)?, cell)))
            .collect();
        let mut notes = Vec::new();
        let subscriber = if cells().skip(header.columns.len()).all(str::is_empty) {
            Subscriber::read(&row, domain, &mut notes)
        } else {
            Err("the row has more cells than the header; quote any cell that holds the separator"
                .into())
        };
        match subscriber.and_then(|subscriber| self.claim(subscriber, line)) {
            Ok(mut subscriber) => {
                subscriber.origin = Origin::File;
                subscriber.row = self.keeps_rows.then(|| StoredRow(row.columns()).into());
                self.file.subscribers.push(subscriber)
            }
            Err(text) => self.errors.push(Remark { line, text }),
        }
        notes.retain(|note| self.file.warnings.iter().all(|warning| warning.text != *note));
        self.file.warnings.extend(notes.into_iter().map(|note| Remark { line, text: note.into() }));
    }

    fn claim(&mut self, subscriber: Subscriber, line: usize) -> Result<Subscriber, String> {
        let private = subscriber.private_identity();
        let first = *self.users.entry(private.clone()).or_insert(line);
        if first != line {
            return Err(format!("{private} is already on line {first}; remove one of the two"));
        }
        for identity in subscriber.public_identities() {
            let is_shared = subscriber.shares(identity);
            let (first, room) = self
                .lines
                .entry(identity.clone())
                .or_insert((line, if is_shared { MAX_SHARERS } else { 1 }));
            if *room == 0 || *first != line && !is_shared {
                return Err(format!(
                    "{identity} is already on line {first}; remove one of the two, or list it under shared in up to {MAX_SHARERS} rows"
                ));
            }
            *room -= 1;
        }
        Ok(subscriber)
    }
}
