//! The subscriber file: CSV, as SIM tools, editors and spreadsheets save it. It is read a row at a time.

mod claims;
mod layout;
mod records;

use std::io::Read;

use foldhash::HashMap;
use ims_types::Domain;

pub(crate) use self::claims::Claims;
use self::layout::Columns;
pub use self::layout::Layout;
use self::records::Records;
use crate::Subscriber;
use crate::provisioning::StoredRow;
use crate::row::{Column, Row};
use crate::subscriber::Origin;

/// Past so many, faults are only counted.
const MOST_FAULTS: usize = 1000;
/// Room is set aside for a subscriber on each line, unless the lines are shorter than this.
const SHORT_ROW: usize = 20;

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

/// What there is to say about a file so far.
#[derive(Default)]
pub(crate) struct Remarks {
    pub(crate) warnings: Vec<Remark>,
    faults: Vec<Remark>,
    /// The line of the first fault that has found no room, and how many there are of those.
    further: Option<(usize, usize)>,
}

/// The rows of one file.
pub(crate) struct Rows<'a> {
    records: Records<'a>,
    columns: Columns,
    domain: &'a Domain,
    /// What the next row without an MSISDN gets.
    pub(crate) next_number: Option<u64>,
    pub(crate) remarks: Remarks,
}

impl SubscriberFile {
    /// Reads every row, or names the faulty ones.
    pub fn read(bytes: &[u8], domain: &Domain) -> Result<Self, Vec<Remark>> {
        Self::read_as(bytes, domain, false)
    }

    /// The same for an HSS on a shared store, which gives the rows to the other nodes.
    pub fn read_to_share(bytes: &[u8], domain: &Domain) -> Result<Self, Vec<Remark>> {
        Self::read_as(bytes, domain, true)
    }

    fn read_as(bytes: &[u8], domain: &Domain, keeps_rows: bool) -> Result<Self, Vec<Remark>> {
        let mut rows = Rows::open(bytes, domain)?;
        let lines = memchr::memchr_iter(b'\n', bytes).count().min(bytes.len() / SHORT_ROW);
        let (mut claims, mut subscribers) = (Claims::of(rows.layout()), Vec::with_capacity(lines));
        let mut has_repeats = false;
        rows.for_each(|line, row, mut subscriber, notes| {
            has_repeats |= claims.add(&subscriber, line, notes)?;
            subscriber.origin = Origin::File;
            subscriber.row = keeps_rows.then(|| StoredRow(row.columns()).into());
            subscribers.push(subscriber);
            Ok(())
        });
        if has_repeats {
            let last: HashMap<_, _> =
                subscribers.iter().map(|own| own.private_identity().clone()).zip(0..).collect();
            let mut places = 0..;
            subscribers.retain(|own| last.get(own.private_identity()).copied() == places.next());
        }
        rows.remarks.conclude().map(|warnings| Self { subscribers, warnings })
    }
}

impl<'a> Rows<'a> {
    /// Reads as far as it takes to know the layout.
    pub(crate) fn open(bytes: impl Read + 'a, domain: &'a Domain) -> Result<Self, Vec<Remark>> {
        let (mut records, mut remarks) =
            (Records::open(bytes).map_err(|fault| vec![fault])?, Remarks::default());
        let columns = Columns::find(&mut records, &mut remarks).map_err(|fault| vec![fault])?;
        Ok(Self { records, columns, domain, next_number: None, remarks })
    }

    pub(crate) fn layout(&self) -> Layout {
        self.columns.layout
    }

    /// Hands each sound row to `take`, with its line. That may refuse it, or add notes.
    pub(crate) fn for_each(
        &mut self,
        mut take: impl FnMut(usize, &Row<'_>, Subscriber, &mut Vec<&'static str>) -> Result<(), String>,
    ) {
        while self.next(&mut take) {}
    }

    /// The same for one record. It says whether there was one.
    pub(crate) fn next(
        &mut self,
        take: impl FnOnce(usize, &Row<'_>, Subscriber, &mut Vec<&'static str>) -> Result<(), String>,
    ) -> bool {
        let Some((line, cells)) = self.records.next(self.columns.has_comments()) else {
            return false;
        };
        let (mut notes, number) = (Vec::new(), self.next_number.map(|next| next.to_string()));
        let outcome = cells.and_then(|cells| {
            let Some(mut row) = self.columns.row(&cells)? else { return Ok(()) };
            if let Some(number) = number.as_deref().filter(|_| row.text(Column::Msisdn).is_none()) {
                row.push(Column::Msisdn, number);
                self.next_number = self.next_number.map(|next| next + 1);
            }
            row.refuse_spreadsheet_damage(self.domain)?;
            take(line, &row, Subscriber::read(&row, self.domain, &mut notes)?, &mut notes)
        });
        outcome.unwrap_or_else(|text| self.remarks.fault(line, text));
        notes.into_iter().for_each(|note| self.remarks.warn(line, note));
        true
    }
}

impl Remarks {
    pub(crate) fn fault(&mut self, line: usize, text: String) {
        match self.faults.len() {
            ..MOST_FAULTS => self.faults.push(Remark { line, text }),
            _ => self.further.get_or_insert((line, 0)).1 += 1,
        }
    }

    /// Each text is told once.
    pub(crate) fn warn(&mut self, line: usize, text: &str) {
        if self.warnings.iter().all(|known| known.text != text) {
            self.warnings.push(Remark { line, text: text.into() });
        }
    }

    /// The warnings, unless there are faults.
    pub(crate) fn conclude(mut self) -> Result<Vec<Remark>, Vec<Remark>> {
        self.faults.sort_by_key(|fault| fault.line);
        let further = |(line, count)| Remark {
            line,
            text: format!("{count} more rows have faults, from this one on"),
        };
        self.faults.extend(self.further.map(further));
        if self.faults.is_empty() { Ok(self.warnings) } else { Err(self.faults) }
    }
}
