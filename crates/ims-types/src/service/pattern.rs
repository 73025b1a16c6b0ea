//! The regular expressions of triggers. A match takes a bounded time, whatever the expression.

use std::collections::HashMap;
use std::error::Error;
use std::fmt;
use std::sync::{Arc, LazyLock, Weak};

use parking_lot::Mutex;
use regex_automata::Input;
use regex_automata::dfa::{Automaton, StartKind, dense};
use regex_automata::nfa::thompson::pikevm::PikeVM;
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::syntax;

const LARGEST_AUTOMATON: usize = 64 << 10;
/// The product of these bounds the steps of a simulation.
const MAX_STATES: usize = 256;
const LONGEST_SIMULATED: usize = 1024;

pub(super) struct Pattern {
    source: String,
    matcher: Arc<Matcher>,
}

/// An HSS sends the same expressions in the profile of every user.
static COMPILED: LazyLock<Mutex<HashMap<String, Weak<Matcher>>>> = LazyLock::new(Mutex::default);

enum Matcher {
    /// It takes one step for each byte.
    Automaton(Box<dense::DFA<Vec<u32>>>),
    /// For one whose automaton would be too large, such as `0[0-9]{7,12}$`.
    Simulation(PikeVM),
}

impl Pattern {
    /// It matches anywhere in a text.
    pub(super) fn anywhere(source: &str) -> Result<Self, String> {
        let known = COMPILED.lock().get(source).and_then(Weak::upgrade);
        let matcher = known.map_or_else(|| Self::compile(source), Ok)?;
        Ok(Self { source: source.into(), matcher })
    }

    fn compile(source: &str) -> Result<Arc<Matcher>, String> {
        let syntax = syntax::Config::new().unicode(false).utf8(false);
        let limit = Some(LARGEST_AUTOMATON);
        let config = thompson::Config::new().utf8(false).nfa_size_limit(limit);
        let states = thompson::Compiler::new()
            .syntax(syntax)
            .configure(config.which_captures(WhichCaptures::None))
            .build(&from_posix(source))
            .map_err(|error| explain(&error))?;
        let automaton = dense::Builder::new()
            .configure(
                dense::Config::new()
                    .start_kind(StartKind::Unanchored)
                    .dfa_size_limit(limit)
                    .determinize_size_limit(limit),
            )
            .build_from_nfa(&states);
        let matcher = match automaton {
            Ok(automaton) => Matcher::Automaton(automaton.into()),
            Err(error) if states.states().len() > MAX_STATES => return Err(explain(&error)),
            Err(_) => {
                Matcher::Simulation(PikeVM::new_from_nfa(states).map_err(|error| explain(&error))?)
            }
        };
        let (matcher, mut compiled) = (Arc::new(matcher), COMPILED.lock());
        if compiled.len() == compiled.capacity() {
            compiled.retain(|_, own| own.strong_count() > 0);
        }
        compiled.insert(source.into(), Arc::downgrade(&matcher));
        Ok(matcher)
    }

    /// It matches the whole of a name, in any case. Else `Contact` would match Accept-Contact.
    pub(super) fn name(source: &str) -> Result<Self, String> {
        // On its own first, so that a stray bracket cannot undo the anchors.
        syntax::parse_with(&from_posix(source), &syntax::Config::new().unicode(false).utf8(false))
            .map_err(|error| explain(&error))?;
        Self::anywhere(&format!("(?i)^(?:{source})$"))
    }

    pub(super) fn matches(&self, text: impl AsRef<[u8]>) -> bool {
        let input = Input::new(text.as_ref()).earliest(true);
        match &*self.matcher {
            Matcher::Automaton(own) => matches!(own.try_search_fwd(&input), Ok(Some(_))),
            Matcher::Simulation(own) => {
                let end = input.end().min(LONGEST_SIMULATED);
                own.is_match(&mut own.create_cache(), input.range(..end))
            }
        }
    }
}

/// Between brackets, POSIX takes `[` and a last `\` for themselves.
fn from_posix(source: &str) -> String {
    let is_valid = |own: &str| {
        syntax::parse_with(own, &syntax::Config::new().unicode(false).utf8(false)).is_ok()
    };
    if is_valid(source) {
        source.into()
    } else {
        source.replace(r"\]", r"\\]").replace("[]", r"\[]")
    }
}

fn explain(error: &dyn Error) -> String {
    let root = std::iter::successors(Some(error), |&error| error.source()).last();
    match root.map(ToString::to_string).unwrap_or_default().rsplit_once("error: ") {
        Some((_, fault)) => format!(
            "the regular expression is not valid: {fault}; a plain + or * needs a \\ before it"
        ),
        None => {
            "the regular expression is too complex; simplify it, or split it into several triggers"
                .into()
        }
    }
}

impl fmt::Debug for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.source.fmt(f)
    }
}
