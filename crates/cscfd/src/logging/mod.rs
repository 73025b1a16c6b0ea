//! Logs go to standard error from a thread of their own, so a reader that stalls cannot stall calls.

mod plain;

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Lines past this are counted and lost.
const MAX_QUEUED: usize = 4 << 20;
/// The pause after each write, in which the next lines gather.
const PAUSE: Duration = Duration::from_millis(100);
const LAST_WRITE_TIMEOUT: Duration = Duration::from_secs(1);

static LOG: Log = Log {
    queue: Mutex::new(Queue { text: Vec::new(), lost: 0, is_writing: false, is_finishing: false }),
    changed: Condvar::new(),
    finishing: Condvar::new(),
};

pub(crate) struct Log {
    queue: Mutex<Queue>,
    changed: Condvar,
    /// Cuts the pause short.
    finishing: Condvar,
}

struct Queue {
    text: Vec<u8>,
    lost: u64,
    is_writing: bool,
    is_finishing: bool,
}

#[derive(Clone, Copy, Eq, PartialEq, clap::ValueEnum)]
pub(crate) enum Format {
    /// A line for people
    Text,
    /// One JSON object a line
    Json,
}

pub(crate) fn start(level: LevelFilter, format: Format) -> &'static Log {
    let has_colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(|| &LOG);
    let lines = match format {
        Format::Text if has_colour => lines.with_ansi(true).boxed(),
        Format::Text => plain::Plain(|line: &str| LOG.add(line.as_bytes())).boxed(),
        Format::Json => {
            lines.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed()
        }
    };
    if format == Format::Json {
        std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
    }
    // What DNS has to say reaches the log as the cause of a refusal.
    let filter = Targets::new().with_default(level).with_target("hickory", LevelFilter::OFF);
    tracing_subscriber::registry().with(filter).with(lines).init();
    std::thread::spawn(|| LOG.write_out());
    &LOG
}

impl Log {
    /// Adds the lines of `error`, and waits a moment for everything to be written.
    pub(crate) fn finish(&self, mut error: Option<String>, format: Format) {
        if let Some(error) = error.take_if(|_| format == Format::Json) {
            error.lines().for_each(|line| tracing::error!("{line}"));
        }
        let mut queue = self.queue.lock();
        for line in error.iter().flat_map(|error| error.lines()) {
            let _ = writeln!(queue.text, "error: {line}");
        }
        self.changed.notify_all();
        queue.is_finishing = true;
        self.finishing.notify_all();
        self.changed.wait_while_for(
            &mut queue,
            |queue| queue.is_writing || !queue.text.is_empty(),
            LAST_WRITE_TIMEOUT,
        );
    }

    fn add(&self, line: &[u8]) {
        let mut queue = self.queue.lock();
        if queue.text.len() < MAX_QUEUED {
            queue.text.extend_from_slice(line);
        } else {
            queue.lost += 1;
        }
        self.changed.notify_all();
    }

    fn write_out(&self) {
        loop {
            let mut queue = self.queue.lock();
            self.changed.wait_while(&mut queue, |queue| queue.text.is_empty());
            let (text, lost) = (std::mem::take(&mut queue.text), std::mem::take(&mut queue.lost));
            queue.is_writing = true;
            drop(queue);
            if lost > 0 {
                tracing::error!("{lost} log lines were lost, because standard error was not read");
            }
            // With standard error gone there is nowhere left to complain.
            let _ = io::stderr().write_all(&text);
            let mut queue = self.queue.lock();
            queue.is_writing = false;
            self.changed.notify_all();
            self.finishing.wait_while_for(&mut queue, |queue| !queue.is_finishing, PAUSE);
        }
    }
}

impl Write for &Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.add(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
