//! A USIM in software: the card's side of AKA (TS 33.102 §6.3.3), with Milenage.

mod file;

use std::path::Path;

use hss::{AkaVector, Milenage};
use ims_types::PrivateUserIdentity;

use self::file::SqnFile;
pub use self::file::SqnFileError;

/// Annex C.3.2: the low five bits of SQN choose one of so many counters.
const INDICES: usize = 32;
/// Annex C.2.1: the limit Δ of 2²⁸ steps, which keeps the counters from being run up to their end.
const LONGEST_JUMP: u64 = (INDICES as u64) << 28;
const LARGEST_SQN: u64 = (1 << 48) - 1;

/// The keys of one SIM, and the sequence numbers that it has accepted.
#[derive(Clone, Debug)]
pub struct Usim {
    keys: Milenage,
    /// The highest SQN with each index.
    accepted: [u64; INDICES],
    file: Option<SqnFile>,
}

/// What a USIM makes of a challenge.
pub(crate) enum Verdict {
    Genuine(AkaVector),
    WrongMac,
    /// With AUTS.
    OutOfStep([u8; 14]),
}

impl Usim {
    /// A card that has seen every SQN up to `sqn`. With 0 it is new, and takes any.
    pub fn new(keys: Milenage, sqn: u64) -> Self {
        Self { keys, accepted: [sqn.min(LARGEST_SQN); INDICES], file: None }
    }

    /// Takes up the sequence numbers of `owner` in the file at `path`, and keeps them there.
    pub fn kept_in(
        mut self,
        path: &Path,
        owner: &PrivateUserIdentity,
    ) -> Result<Self, SqnFileError> {
        let file = SqnFile::new(path, owner);
        for (own, stored) in self.accepted.iter_mut().zip(file.read()?) {
            *own = stored.max(*own);
        }
        file.write(&self.accepted)?;
        Ok(Self { file: Some(file), ..self })
    }

    /// The highest SQN that it has accepted.
    pub fn sqn(&self) -> u64 {
        self.accepted.into_iter().max().unwrap_or_default()
    }

    /// A challenge is accepted only once its SQN is in the file, so that it never is again.
    pub(crate) fn check(
        &mut self,
        rand: [u8; 16],
        autn: [u8; 16],
    ) -> Result<Verdict, SqnFileError> {
        let Some((sqn, vector)) = self.keys.verify(rand, autn) else {
            return Ok(Verdict::WrongMac);
        };
        let (highest, last) = (self.sqn(), &mut self.accepted[sqn as usize % INDICES]);
        if sqn <= *last || highest > 0 && sqn.saturating_sub(highest) > LONGEST_JUMP {
            return Ok(Verdict::OutOfStep(self.keys.auts(rand, highest)));
        }
        *last = sqn;
        self.file.as_ref().map(|file| file.write(&self.accepted)).transpose()?;
        Ok(Verdict::Genuine(vector))
    }
}

#[cfg(test)]
mod tests;
