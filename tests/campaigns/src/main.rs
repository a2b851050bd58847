//! The program behind `scripts/campaign`: runs a campaign's rounds, and adds their counts up.

use std::panic::{self, AssertUnwindSafe};
use std::process::ExitCode;
use std::sync::Mutex;
use std::thread;

use clap::Parser;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use holdfast_campaigns::{CAMPAIGNS, Campaign, Counts, Round};
use holdfast_lab::{process, progress};
use holdfast_tests::EmulatorSlot;

/// Runs one of the seeded campaigns behind docs/reliability.md, and prints its counts.
///
/// Rounds have consecutive seeds. One that fails keeps its logs and disks, and says how to repeat
/// it. The last line is `N passed, N failed`.
#[derive(Parser)]
#[command(name = "campaign", bin_name = "campaign")]
struct Flags {
    #[arg(value_parser = campaigns())]
    name: &'static Campaign,
    /// The first round's seed
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// How many rounds to run [default: as many as are published]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    rounds: Option<u64>,
    /// How many rounds to run at once
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: u16,
    /// Go on after a round has failed
    #[arg(long)]
    keep_going: bool,
}

fn campaigns() -> impl TypedValueParser<Value = &'static Campaign> {
    let names = CAMPAIGNS.iter().map(|it| PossibleValue::new(it.name).help(it.about));
    PossibleValuesParser::new(names)
        .try_map(|name| CAMPAIGNS.iter().find(|it| it.name == name).ok_or("no such campaign"))
}

#[derive(Default)]
struct Tally {
    started: u64,
    passed: u64,
    failed: Vec<u64>,
    counts: Counts,
}

/// Runs rounds until none is left to start.
fn work(flags: &Flags, round: &Round, tally: &Mutex<Tally>) {
    let rounds = flags.rounds.unwrap_or(flags.name.rounds);
    let mut state = tally.lock().unwrap();
    while state.started < rounds && (flags.keep_going || state.failed.is_empty()) {
        let seed = flags.seed.wrapping_add(state.started);
        state.started += 1;
        drop(state);
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| round(seed)));
        if process::interruption().is_some() {
            return;
        }
        state = tally.lock().unwrap();
        let verdict = if outcome.is_ok() { "passed" } else { "FAILED" };
        progress(format_args!("seed {seed} {verdict}"));
        match outcome {
            Ok(counts) => {
                state.passed += 1;
                state.counts = std::mem::take(&mut state.counts).merge(counts);
            }
            Err(_) => state.failed.push(seed),
        }
    }
}

fn main() -> ExitCode {
    let flags = Flags::parse();
    process::catch_interrupts().unwrap();
    EmulatorSlot::provide(flags.jobs.into());
    let (round, tally) = ((flags.name.prepare)(), Mutex::default());
    thread::scope(|scope| {
        for _ in 0..flags.jobs {
            scope.spawn(|| work(&flags, &round, &tally));
        }
    });

    let Tally { passed, failed, counts, .. } = tally.into_inner().unwrap();
    print!("{counts}");
    for seed in &failed {
        println!("To repeat: scripts/campaign {} --seed {seed} --rounds 1", flags.name.name);
    }
    let untried = if passed >= flags.name.rounds { counts.untried() } else { Vec::new() };
    for kind in &untried {
        println!("FAILED: no round tried this operation: {kind}");
    }
    println!("{passed} passed, {} failed", failed.len());
    match process::interruption() {
        Some(signal) => ExitCode::from(128 + signal as u8),
        None => ExitCode::from(u8::from(!failed.is_empty() || !untried.is_empty())),
    }
}

#[cfg(test)]
mod tests {
    use std::{env, fs};

    use super::*;

    #[test]
    fn a_kind_is_untried_until_some_round_counts_it() {
        let round = |count| Counts::default().with_kind("mknod", count).with("crashes", 0);
        assert_eq!(round(0).merge(round(0)).untried(), ["mknod"]);
        assert!(round(0).merge(round(1)).untried().is_empty());
    }

    #[test]
    fn help_file_is_current() {
        let help = Flags::try_parse_from(["campaign", "--help"]).err().unwrap().to_string();
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/help.txt");
        if env::var_os("UPDATE_HELP").is_some() {
            fs::write(path, &help).unwrap();
        }
        let hint = "run: UPDATE_HELP=1 cargo test -p holdfast-campaigns help";
        assert_eq!(fs::read_to_string(path).unwrap(), help, "{hint}");
    }
}
