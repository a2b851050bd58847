//! Decides whether a recovered guest starts again.

use std::time::Duration;

use holdfast_config::{Action, Actions};
use holdfast_machine::StopReason;
use serde::{Deserialize, Serialize};

use crate::wish::Wish;

/// A guest that ends by itself sooner than this has had a short life.
pub const SHORT_LIFE: Duration = Duration::from_secs(60);
/// After this many short lives in a row it is left off.
pub const MOST_SHORT_LIVES: u32 = 5;

/// A guest's earlier lives, since `holdfast create`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    pub restarts: u32,
    /// How many of the latest were short.
    short_lives: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    StayOff,
    CrashLoop,
    Restart(History),
}

impl History {
    pub fn judge(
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
