//! The text of a log line, without colour. Each registration has one, and the library's general
//! formatter takes a thirtieth of that registration's time.

use std::cell::RefCell;
use std::fmt::{self, Write};
use std::time::{Duration, SystemTime};

use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer};

thread_local! {
    static DRAFT: RefCell<Draft> = RefCell::default();
}

/// Hands each line to a function.
pub(super) struct Plain<F>(pub(super) F);

/// The last line. The next of the same second starts with the same date and time.
#[derive(Default)]
struct Draft {
    text: String,
    second: Option<(u64, usize)>,
}

impl<S: Subscriber, F: Fn(&str) + 'static> Layer<S> for Plain<F> {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut draft = DRAFT.try_with(RefCell::take).unwrap_or_default();
        draft.write(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(), event);
        self.0(&draft.text);
        let _ = DRAFT.try_with(|own| own.replace(draft));
    }
}

impl Draft {
    fn write(&mut self, time: Duration, event: &Event<'_>) {
        self.start_at(time);
        let level = event.metadata().level().as_str();
        self.text.push_str(if level.len() < "DEBUG".len() { "Z  " } else { "Z " });
        self.text.push_str(level);
        event.record(self);
        // No text of a peer's may steer a terminal.
        if self.text.bytes().fold(false, |any, byte| any | !matches!(byte, b' '..=b'~')) {
            let is_harmful = |own: char| own.is_control() && !matches!(own, '\n' | '\t');
            let shown = |own| {
                if is_harmful(own) {
                    char::escape_default(own).collect()
                } else {
                    String::from(own)
                }
            };
            self.text = self.text.chars().map(shown).collect();
        }
        self.text.push('\n');
    }

    fn start_at(&mut self, time: Duration) {
        match self.second {
            Some((second, length)) if second == time.as_secs() => self.text.truncate(length),
            _ => {
                let second = jiff::Timestamp::from_second(time.as_secs() as i64);
                self.text = format!("{}.", second.unwrap_or_default().strftime("%FT%T"));
                self.second = Some((time.as_secs(), self.text.len()));
            }
        }
        let digit = |unit| char::from(b'0' + (time.subsec_micros() / unit % 10) as u8);
        self.text.extend([100_000, 10_000, 1000, 100, 10, 1].map(digit));
    }
}

impl Visit for Draft {
    fn record_error(&mut self, field: &Field, error: &(dyn std::error::Error + 'static)) {
        self.record_debug(field, &format_args!("{error}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.text.push(' ');
        if field.name() != "message" {
            self.text.push_str(field.name());
            self.text.push('=');
        }
        let _ = write!(self.text, "{value:?}");
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Mutex};

    use tracing_subscriber::prelude::*;

    use super::*;

    fn lines_of(log: impl FnOnce()) -> (Vec<String>, Vec<String>) {
        let (ours, theirs) = (Arc::new(Mutex::new(String::new())), tempfile::tempfile().unwrap());
        let (sink, mut theirs) = (ours.clone(), Arc::new(theirs));
        let library = tracing_subscriber::fmt::layer().with_target(false).with_ansi(false);
        let both = tracing_subscriber::registry()
            .with(Plain(move |line: &str| sink.lock().unwrap().push_str(line)))
            .with(library.with_writer(theirs.clone()));
        tracing::subscriber::with_default(both, log);
        std::io::Seek::rewind(&mut theirs).unwrap();
        let without_time = |text: &str| {
            let rest = |line: &str| {
                let (time, rest) = line.split_at("2026-01-01T00:00:00.000000Z".len());
                assert!(time.parse::<jiff::Timestamp>().unwrap().as_second() > 1_700_000_000);
                rest.to_owned()
            };
            text.lines().map(rest).collect()
        };
        (
            without_time(&ours.lock().unwrap()),
            without_time(&std::io::read_to_string(theirs).unwrap()),
        )
    }

    #[test]
    fn a_line_reads_as_the_librarys_does() {
        let (ours, theirs) = lines_of(|| {
            tracing::info!(user = %"zoë@example.org", expires = 600, "{}", "registered");
            tracing::error!(backend = "a \"b\"", cause = ?Some(1), is_up = true, "it fails");
        });
        assert_eq!((ours.len(), ours), (2, theirs));
    }

    #[test]
    fn control_characters_are_shown_and_not_obeyed() {
        let (ours, _) = lines_of(|| tracing::warn!(user = %"\x1b[2J\u{9b}", "a\rb"));
        assert_eq!(ours, [r"  WARN a\rb user=\u{1b}[2J\u{9b}"]);
    }
}
