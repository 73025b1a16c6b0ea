//! The benchmarks of `docs/performance.md` that run the daemon. Each prints its figures, and
//! fails only if an operation does.

mod cpu;
#[path = "../interop/lab.rs"]
#[expect(dead_code, reason = "the interop suite uses the rest")]
mod lab;
mod load;
mod rate;
mod scale;
mod server;
mod sipp;
mod train;

use std::process::ExitCode;

use scripted::Security;

use crate::rate::Phones;

fn main() -> ExitCode {
    let words: Vec<_> = std::env::args().skip(1).collect();
    let number = |usual| words.get(1).and_then(|word| word.parse().ok()).unwrap_or(usual);
    match words.first().map(String::as_str) {
        Some("cpu") => cpu::run(number(5)),
        Some("rate") => rate::run(Phones::Scripted, number(45)),
        Some("rate-sipp") => rate::run(Phones::Sipp, number(40)),
        Some("scale") => scale::run(Security::Aka, number(1_000_000)),
        Some("scale-ipsec") => scale::run(Security::Ipsec, number(1_000_000)),
        Some("train") => train::run(),
        _ => {
            eprintln!(
                "name a benchmark: cpu [ROUNDS], rate [SECONDS], rate-sipp [SECONDS], scale [USERS], scale-ipsec [USERS] or train"
            );
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}
