//! A guest's life: its states, and the one function that leads from each to the next.
//!
//! ```text
//!      ┌──────────────────── Restarting ◄── HandedOn ◄──────────┐
//!      ▼                                                        │
//!  Building ──► Running ──► Draining ──► Replaying ──► Recovered ──► Gone
//!                  │          ▲  │           │             │
//!                  │          │  ▼           ▼             ▼
//!                  └───────► NeedsRecovery ◄───────────────┘
//! ```
//!
//! In most states one process owns the guest, and does that state's work. It is first the guest's
//! supervisor, and after a failure the daemon or `holdfast recover`. All of them use [`advance`].

use anyhow::Result;
use guest_abi::control::{STATE_BUILDING, STATE_RUNNING};

/// Where a guest is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Its domain, its record and its device model are being made.
    Building,
    /// Its device model runs it. It may be paused.
    Running,
    /// It has ended, and its device model has not: a write to its disks may still be in flight.
    Draining,
    /// Nothing else writes its disks, so its journals go home.
    Replaying,
    /// It has no journal. Its config and the operator's wishes decide whether it starts again.
    Recovered,
    /// It is on its way to a new supervisor. Its stopped domain keeps its name and its disks.
    HandedOn,
    /// That supervisor waits for memory, and then exchanges the domain for a new one.
    Restarting,
    /// Nobody owns it. The hypervisor keeps its journals, and its record keeps its disks.
    NeedsRecovery,
    /// The hypervisor has forgotten it.
    Gone,
}

/// What ends a state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The state's work is done.
    Done,
    /// The work has failed.
    Failed,
    /// The guest's owner or its device model got `SIGKILL` from outside.
    Killed,
    /// A process has become its owner.
    TakenOver,
    /// It is to start again.
    Restart,
    /// The operator has had a say since then.
    StayOff,
}

impl State {
    /// The state that follows, or `None` if the event cannot happen in this one.
    pub fn next(self, event: Event) -> Option<Self> {
        use {Event::*, State::*};
        Some(match (self, event) {
            (Building, Done) => Running,
            (Running, Done) | (NeedsRecovery, TakenOver) => Draining,
            (Draining, Done) => Replaying,
            (Replaying, Done) => Recovered,
            (Recovered, Restart) => HandedOn,
            (HandedOn, TakenOver) => Restarting,
            (Restarting, Done) => Building,
            // A build fails only while the guest has no journal, and then undoes itself.
            (Building, Failed) | (Recovered | Restarting, StayOff) => Gone,
            (NeedsRecovery | Gone, _) => return None,
            // Recovery can start again from its beginning, wherever it was cut off.
            (_, Failed | Killed) => NeedsRecovery,
            _ => return None,
        })
    }

    /// Whether the process that has brought a guest here has no more to do for it.
    fn is_at_rest(self) -> bool {
        matches!(self, Self::HandedOn | Self::NeedsRecovery | Self::Gone)
    }

    /// What another process can tell from the domain's `STATE_*`, and from whether it has an owner.
    /// To that process all states from [`Self::Draining`] on look like [`Self::Replaying`].
    pub fn observed(domain_state: u32, is_owned: bool) -> Self {
        match domain_state {
            _ if !is_owned => Self::NeedsRecovery,
            STATE_BUILDING => Self::Building,
            STATE_RUNNING => Self::Running,
            _ => Self::Replaying,
        }
    }
}

/// Takes a guest on from `state` until it is at rest, and returns where. `work` does each state's
/// work. Its failure is an event like any other, and is then returned.
pub fn advance(mut state: State, mut work: impl FnMut(State) -> Result<Event>) -> Result<State> {
    let mut outcome = Ok(());
    while !state.is_at_rest() {
        let event = work(state).unwrap_or_else(|error| {
            outcome = Err(error);
            Event::Failed
        });
        state = state.after(event);
    }
    outcome.map(|()| state)
}

impl State {
    /// As [`Self::next`], for an event that the caller knows to be possible.
    pub(crate) fn after(self, event: Event) -> Self {
        self.next(event).unwrap_or_else(|| panic!("{event:?} cannot happen to a guest in {self:?}"))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use anyhow::bail;

    use super::{Event::*, State::*, *};

    /// What the states' work acts on. Each piece of work asserts what it counts on.
    #[derive(Default)]
    struct Host {
        has_domain: bool,
        has_journal: bool,
        may_be_written: bool,
        lives: u32,
        steps: u32,
        /// At which steps the work fails, or its process is killed.
        faults: Vec<(u32, Event)>,
        struck: Vec<(State, Event)>,
    }

    impl Host {
        fn work(&mut self, state: State) -> Result<Event> {
            self.steps += 1;
            if let Some(&(_, fault)) = self.faults.iter().find(|(step, _)| *step == self.steps) {
                self.struck.push((state, fault));
                self.has_domain |= fault == Killed;
                if fault == Failed {
                    bail!("{state:?} failed");
                }
                return Ok(fault);
            }
            assert_eq!(self.has_domain, state != Building, "{state:?}");
            match state {
                Building => {
                    (self.has_domain, self.has_journal, self.may_be_written) = (true, true, true);
                    self.lives += 1;
                }
                Running => assert!(self.may_be_written),
                Draining => self.may_be_written = false,
                Replaying => {
                    assert!(!self.may_be_written, "a late write could undo the replay");
                    self.has_journal = false;
                }
                Recovered if self.lives < 2 => return Ok(Restart),
                Recovered | Restarting => {
                    assert!(!self.has_journal, "a journal is lost");
                    self.has_domain = false;
                    return Ok(if state == Recovered { StayOff } else { Done });
                }
                _ => panic!("{state:?} has no work"),
            }
            Ok(Done)
        }

        /// Creates a guest that restarts once, with a daemon at hand. Returns the failures told.
        fn live(&mut self) -> usize {
            let (mut state, mut failures) = (Building, 0);
            while state != Gone {
                state = advance(state, |state| self.work(state)).unwrap_or_else(|_| {
                    failures += 1;
                    if self.has_domain { NeedsRecovery } else { Gone }
                });
                state = state.next(TakenOver).unwrap_or(state);
            }
            failures
        }
    }

    #[test]
    fn no_three_failures_lose_a_journal_replay_it_early_or_leave_a_guest_behind() {
        let faults: Vec<_> = (1..=20).flat_map(|step| [(step, Failed), (step, Killed)]).collect();
        let mut struck = BTreeSet::new();
        for number in 0..faults.len().pow(3) {
            let pick = |place| faults[number / faults.len().pow(place) % faults.len()];
            let mut host = Host { faults: (0..3).map(pick).collect(), ..Host::default() };
            let told = host.live();
            assert!(!host.has_domain && !host.has_journal, "{:?}", host.struck);
            assert_eq!(told, host.struck.iter().filter(|(_, fault)| *fault == Failed).count());
            struck.extend(host.struck.iter().map(|it| format!("{it:?}")));
        }
        // Both faults, in each of the six states that have work.
        assert_eq!(struck.len(), 12, "{struck:?}");
    }

    #[test]
    fn only_a_guest_that_can_have_no_journal_is_forgotten() {
        let events = [Done, Failed, Killed, TakenOver, Restart, StayOff];
        for state in [Running, Draining, Replaying, HandedOn, NeedsRecovery] {
            assert!(events.iter().all(|&event| state.next(event) != Some(Gone)), "{state:?}");
        }
        assert!(events.iter().all(|&event| Gone.next(event).is_none()));
    }
}
