//! The regular expressions of triggers. Each is compiled to a whole automaton, so that a match
//! takes one step for each byte, whatever the expression.

use std::error::Error;
use std::fmt;

use regex_automata::Input;
use regex_automata::dfa::{Automaton, StartKind, dense};
use regex_automata::nfa::thompson;
use regex_automata::util::syntax;

const LARGEST_AUTOMATON: usize = 256 << 10;

pub(super) struct Pattern {
    source: String,
    automaton: Box<dense::DFA<Vec<u32>>>,
}

impl Pattern {
    /// It matches anywhere in a text.
    pub(super) fn anywhere(source: &str) -> Result<Self, String> {
        let syntax = syntax::Config::new().unicode(false).utf8(false);
        let limit = Some(LARGEST_AUTOMATON);
        let automaton = dense::Builder::new()
            .syntax(syntax)
            .thompson(thompson::Config::new().utf8(false).nfa_size_limit(limit))
            .configure(
                dense::Config::new()
                    .start_kind(StartKind::Unanchored)
                    .dfa_size_limit(limit)
                    .determinize_size_limit(limit),
            )
            .build(source)
            .map_err(|error| explain(&error))?;
        Ok(Self { source: source.into(), automaton: automaton.into() })
    }

    /// It matches the whole of a name, in any case. Else `Contact` would match Accept-Contact.
    pub(super) fn name(source: &str) -> Result<Self, String> {
        // On its own first, so that a stray bracket cannot undo the anchors.
        Self::anywhere(source)?;
        Self::anywhere(&format!("(?i)^(?:{source})$"))
    }

    pub(super) fn matches(&self, text: impl AsRef<[u8]>) -> bool {
        matches!(
            self.automaton.try_search_fwd(&Input::new(text.as_ref()).earliest(true)),
            Ok(Some(_))
        )
    }
}

fn explain(error: &dense::BuildError) -> String {
    let root = std::iter::successors(Some(error as &dyn Error), |&error| error.source()).last();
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
