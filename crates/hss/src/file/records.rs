//! From bytes to lines, and from lines to cells.

use std::borrow::Cow;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use csv_core::{ReadRecordResult, Reader, ReaderBuilder};
use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Remark;

const LONGEST_RECORD: usize = 64 << 10;
const UNCLOSED: &str = "a quote is never closed; close it";

pub(super) struct Records<'a> {
    text: Box<dyn BufRead + 'a>,
    /// Whether the file says by its start that it is Unicode. Otherwise a line may be of Windows-1252.
    is_marked: bool,
    /// The number of the line that was read last.
    number: usize,
    line: String,
    /// Whether `line` is to be read again.
    is_unread: bool,
    follows_return: bool,
    has_failed: bool,
    pub(super) splitter: Splitter,
}

/// Cuts lines into cells at one separator.
pub(super) struct Splitter {
    reader: Reader,
    separator: u8,
    /// The cells of the current record, one after the other, and where each ends.
    cells: Vec<u8>,
    ends: Vec<usize>,
    written: (usize, usize),
}

impl<'a> Records<'a> {
    pub(super) fn open(mut bytes: impl Read + 'a) -> Result<Self, Remark> {
        let (mut start, fault) =
            (Vec::new(), |text: &str| Err(Remark { line: 1, text: text.into() }));
        if let Err(cause) = bytes.by_ref().take(4).read_to_end(&mut start) {
            return fault(&unreadable(&cause));
        }
        let encoding = match start[..] {
            [b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0] | [0x1f, 0x8b, ..] => {
                return fault("this is a workbook or an archive; save the sheet as CSV");
            }
            [0xff, 0xfe, 0, 0] | [0, 0, ..] | [_, 0, 0, 0] => {
                return fault("this is not text in UTF-8 or UTF-16; save it as UTF-8");
            }
            [0xff, 0xfe, ..] | [_, 0, ..] => Some(UTF_16LE),
            [0xfe, 0xff, ..] | [0, _, ..] => Some(UTF_16BE),
            _ => None,
        };
        let is_marked = encoding.is_some() || start.starts_with("\u{feff}".as_bytes());
        let mut decoding = DecodeReaderBytesBuilder::new();
        let text = decoding
            .encoding(encoding)
            .utf8_passthru(true)
            .strip_bom(true)
            .build(Cursor::new(start).chain(bytes));
        Ok(Self {
            text: Box::new(BufReader::with_capacity(LONGEST_RECORD, text)),
            is_marked,
            number: 0,
            line: String::new(),
            is_unread: false,
            follows_return: false,
            has_failed: false,
            splitter: Splitter::at(b','),
        })
    }

    /// The next line with its number. After an error there is none.
    pub(super) fn line(&mut self) -> Option<(usize, Result<&str, String>)> {
        let outcome = self.advance().transpose()?;
        Some((self.number, outcome.map(|()| &*self.line)))
    }

    pub(super) fn unread(&mut self) {
        self.is_unread = true;
    }

    /// The next record that is no empty line or comment, with the number of its first line.
    pub(super) fn next(
        &mut self,
        has_comments: bool,
    ) -> Option<(usize, Result<Vec<&str>, String>)> {
        let mut first = None;
        self.splitter.clear();
        loop {
            match self.advance() {
                Ok(Some(())) => {}
                Ok(None) => return first.map(|line| (line, Err(UNCLOSED.into()))),
                Err(fault) => return Some((self.number, Err(fault))),
            }
            if first.is_none()
                && (self.line.is_empty() || has_comments && self.line.starts_with('#'))
            {
                continue;
            }
            let line = *first.get_or_insert(self.number);
            match self.splitter.feed(&self.line) {
                Some(true) => return Some((line, Ok(self.splitter.cells()))),
                Some(false) => {}
                None => {
                    self.has_failed = true;
                    return Some((line, Err(UNCLOSED.into())));
                }
            }
        }
    }

    fn advance(&mut self) -> Result<Option<()>, String> {
        if self.has_failed || std::mem::take(&mut self.is_unread) {
            return Ok((!self.has_failed).then_some(()));
        }
        self.number += 1;
        self.read_line().inspect_err(|_| self.has_failed = true)
    }

    /// A line ends with LF, CRLF or CR.
    fn read_line(&mut self) -> Result<Option<()>, String> {
        let mut bytes = std::mem::take(&mut self.line).into_bytes();
        bytes.clear();
        loop {
            let buffer = self.text.fill_buf().map_err(|cause| unreadable(&cause))?;
            if std::mem::take(&mut self.follows_return) && buffer.starts_with(b"\n") {
                self.text.consume(1);
                continue;
            }
            let (end, length) = (memchr::memchr2(b'\r', b'\n', buffer), buffer.len());
            if length == 0 && bytes.is_empty() {
                return Ok(None);
            }
            bytes.extend_from_slice(&buffer[..end.unwrap_or(length)]);
            self.follows_return = end.is_some_and(|end| buffer[end] == b'\r');
            self.text.consume(end.map_or(length, |end| end + 1));
            if bytes.len() >= LONGEST_RECORD {
                return Err("the line has over 64 KiB, so this is no table of subscribers".into());
            }
            if end.is_some() || length == 0 {
                break;
            }
        }
        self.line = match String::from_utf8(bytes) {
            Ok(line) if !(self.is_marked && line.contains('\u{fffd}')) => line,
            Err(error) if !self.is_marked => {
                Cow::into_owned(WINDOWS_1252.decode_without_bom_handling(error.as_bytes()).0)
            }
            _ => return Err("the text is damaged or mixes encodings; save it as UTF-8".into()),
        };
        Ok(Some(()))
    }
}

impl Splitter {
    pub(super) fn at(separator: u8) -> Self {
        let reader = ReaderBuilder::new().delimiter(separator).build();
        Self {
            reader,
            separator,
            cells: vec![0; 2 * LONGEST_RECORD],
            ends: vec![0; LONGEST_RECORD + 1],
            written: (0, 0),
        }
    }

    pub(super) fn separator(&self) -> u8 {
        self.separator
    }

    /// The cells of a line that stands alone. There are none if a quote is left open.
    pub(super) fn split(&mut self, line: &str) -> Vec<&str> {
        self.clear();
        if self.feed(line) == Some(true) { self.cells() } else { Vec::new() }
    }

    fn clear(&mut self) {
        self.reader.reset();
        self.written = (0, 0);
    }

    /// Says whether the record ends with `line`. `None` if it has grown too long.
    fn feed(&mut self, line: &str) -> Option<bool> {
        for part in [line, "\n"].into_iter().filter(|part| !part.is_empty()) {
            let (bytes, ends) = self.written;
            let (result, _, more_bytes, more_ends) = self.reader.read_record(
                part.as_bytes(),
                &mut self.cells[bytes..],
                &mut self.ends[ends..],
            );
            self.written = (bytes + more_bytes, ends + more_ends);
            match result {
                ReadRecordResult::InputEmpty => {}
                ReadRecordResult::Record => return Some(true),
                _ => return None,
            }
        }
        Some(false)
    }

    fn cells(&self) -> Vec<&str> {
        let ends = &self.ends[..self.written.1];
        let starts = std::iter::once(&0).chain(ends);
        let cells = starts.zip(ends).map(|(&start, &end)| {
            clean(str::from_utf8(&self.cells[start..end]).unwrap_or_default())
        });
        // Spaces line columns up, so any number of them is one separator.
        cells.filter(|cell| self.separator != b' ' || !cell.is_empty()).collect()
    }
}

/// A cell without the space around it, and without quotes that a space hid from the CSV reader.
fn clean(cell: &str) -> &str {
    let trimmed = cell.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}')
    });
    let unquoted = trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    unquoted.filter(|_| cell.starts_with(' ')).unwrap_or(trimmed)
}

fn unreadable(cause: &io::Error) -> String {
    format!("the file cannot be read: {cause}")
}
