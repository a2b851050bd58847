//! Decides whether a recovered guest starts again.
//!
//! One that does keeps its stopped domain, and with that its name and disks, until the next
//! device model exchanges it for a new one under the [`CreationLock`]. So no command ever finds
//! a restarting guest missing, and none can be too late to keep it from restarting.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use holdfast_driver::Hypervisor;
use holdfast_machine::StopReason;
use serde::{Deserialize, Serialize};

use crate::config::{Action, Actions};
use crate::logs::EventLog;
use crate::record::{CreationLock, Record, marker_path, open_marker};
use crate::recovery;

/// A guest that ends by itself sooner than this has had a short life.
const SHORT_LIFE: Duration = Duration::from_secs(60);
/// After this many short lives in a row it is left off.
const MOST_SHORT_LIVES: u32 = 5;

/// What the operator wants of one domain's end. It is an empty file, so it outlives any process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wish {
    /// No restart, whatever the config says.
    StayOff,
    /// A power-off counts as a reboot.
    Reboot,
}

impl Wish {
    /// The stronger comes first.
    const ALL: [Self; 2] = [Self::StayOff, Self::Reboot];

    /// No guest's name is a number, so these are nobody else's files.
    fn file_name(self, domain: u32) -> String {
        format!("{domain}.{}", if self == Self::StayOff { "stay-off" } else { "reboot" })
    }

    /// Where this fails, so would a restart, which needs a new file in the same place.
    pub fn make(self, domain: u32) {
        let _ = open_marker(&self.file_name(domain));
    }

    /// Takes the wish back, if it was made.
    pub fn withdraw(self, domain: u32) {
        let _ = fs::remove_file(marker_path(&self.file_name(domain)));
    }

    /// The wish that counts, if any was made.
    pub fn of(domain: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|wish| marker_path(&wish.file_name(domain)).exists())
    }
}

/// A guest's earlier lives, since `holdfast create`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    pub restarts: u32,
    /// How many of the latest were short.
    short_lives: u32,
}

#[derive(Debug, PartialEq, Eq)]
enum Verdict {
    StayOff,
    CrashLoop,
    Restart(History),
}

impl History {
    fn judge(
        self,
        actions: Actions,
        end: StopReason,
        life: Duration,
        wish: Option<Wish>,
    ) -> Verdict {
        let was_asked = end == StopReason::PowerOff && wish == Some(Wish::Reboot);
        let action = match end {
            _ if wish == Some(Wish::StayOff) => Action::Destroy,
            StopReason::PowerOff if !was_asked => actions.on_poweroff,
            StopReason::PowerOff | StopReason::Reset => actions.on_reboot,
            StopReason::Watchdog => actions.on_watchdog,
            // Destroyed against the operator's wish, it has lost its device model.
            StopReason::Panic | StopReason::TripleFault | StopReason::Destroyed => actions.on_crash,
        };
        let short_lives = if life < SHORT_LIFE && !was_asked { self.short_lives + 1 } else { 0 };
        match action {
            Action::Destroy => Verdict::StayOff,
            Action::Restart if short_lives >= MOST_SHORT_LIVES => Verdict::CrashLoop,
            Action::Restart => Verdict::Restart(Self { restarts: self.restarts + 1, short_lives }),
        }
    }
}

/// Forgets a recovered guest, unless it is to start again. Then it returns the next life's history.
pub fn conclude(
    hypervisor: &Hypervisor,
    record: &Record,
    log: &EventLog,
    creating: &CreationLock,
) -> Result<Option<History>> {
    let end = StopReason::from_code(recovery::info(hypervisor, record.domain)?.stop_reason);
    if let (Some(config), Some(end)) = (&record.config, end) {
        let life = record.report.run_seconds.map(Duration::from_secs_f64);
        let life = life.or_else(|| record.started?.elapsed().ok()).unwrap_or_default();
        match record.history.judge(config.actions, end, life, Wish::of(record.domain)) {
            Verdict::Restart(history) => return Ok(Some(history)),
            Verdict::CrashLoop => log.note(&format!(
                "not restarting: it ended {MOST_SHORT_LIVES} times in a row within {} s of its start",
                SHORT_LIFE.as_secs()
            )),
            Verdict::StayOff => {}
        }
    }
    forget(hypervisor, record.domain, creating).map(|()| None)
}

/// Destroys a stopped domain that has no journal, which frees its name and its disks.
pub fn forget(hypervisor: &Hypervisor, domain: u32, _creating: &CreationLock) -> Result<()> {
    hypervisor.destroy(domain).context("cannot destroy the guest's domain")?;
    Wish::ALL.iter().for_each(|wish| wish.withdraw(domain));
    Ok(())
}

#[cfg(test)]
mod tests {
    use StopReason::*;

    use super::*;

    const ENDS: [StopReason; 6] = [PowerOff, Reset, Panic, TripleFault, Watchdog, Destroyed];

    /// `on_poweroff`, `on_reboot`, `on_crash` and `on_watchdog`, of which 1 means restart.
    fn actions(restarts: [usize; 4]) -> Actions {
        let [on_poweroff, on_reboot, on_crash, on_watchdog] =
            restarts.map(|index| [Action::Destroy, Action::Restart][index]);
        Actions { on_poweroff, on_reboot, on_crash, on_watchdog }
    }

    #[test]
    fn each_end_obeys_its_own_key_unless_the_operator_wishes_otherwise() {
        for (keys, wish, expected) in [
            ([1, 0, 0, 0], None, &[PowerOff][..]),
            ([0, 1, 0, 0], None, &[Reset]),
            ([0, 0, 1, 0], None, &[Panic, TripleFault, Destroyed]),
            ([0, 0, 0, 1], None, &[Watchdog]),
            ([0, 1, 0, 0], Some(Wish::Reboot), &[PowerOff, Reset]),
            ([1, 0, 0, 0], Some(Wish::Reboot), &[]),
            ([1, 1, 1, 1], Some(Wish::StayOff), &[]),
        ] {
            let judge = |end| History::default().judge(actions(keys), end, SHORT_LIFE, wish);
            let restarted = ENDS.into_iter().filter(|&end| judge(end) != Verdict::StayOff);
            assert_eq!(restarted.collect::<Vec<_>>(), expected, "{keys:?} {wish:?}");
        }
    }

    #[test]
    fn only_an_unbroken_run_of_short_lives_is_a_crash_loop() {
        let judge = |end, life, wish| {
            History { restarts: 9, short_lives: 4 }.judge(actions([1; 4]), end, life, wish)
        };
        let afresh = Verdict::Restart(History { restarts: 10, short_lives: 0 });
        assert!(ENDS.iter().all(|&end| judge(end, SHORT_LIFE / 2, None) == Verdict::CrashLoop));
        assert_eq!(judge(Panic, SHORT_LIFE, None), afresh);
        assert_eq!(judge(PowerOff, Duration::ZERO, Some(Wish::Reboot)), afresh);
    }
}
