//! The local APIC's timer. It counts at the TSC's rate, and all its times are TSC values.

/// What the timer does when it runs out: bits 17 and 18 of its LVT entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    OneShot,
    Periodic,
    Deadline,
}

/// A shorter period would leave the vCPU no time to run between interrupts.
const MIN_PERIOD_TICKS: u64 = 100_000;

#[derive(Default)]
pub struct Timer {
    mode: Mode,
    pub divide_configuration: u32,
    pub initial_count: u32,
    due: Option<u64>,
}

impl Timer {
    pub fn due(&self) -> Option<u64> {
        self.due
    }

    pub fn set_mode(&mut self, mode: Mode) {
        if (mode == Mode::Deadline) != (self.mode == Mode::Deadline) {
            (self.due, self.initial_count) = (None, 0);
        }
        self.mode = mode;
    }

    pub fn deadline(&self) -> u64 {
        self.due.filter(|_| self.mode == Mode::Deadline).unwrap_or(0)
    }

    pub fn set_deadline(&mut self, deadline: u64) {
        if self.mode == Mode::Deadline {
            self.due = (deadline != 0).then_some(deadline);
        }
    }

    pub fn current_count(&self, now: u64) -> u32 {
        let due = self.due.filter(|_| self.mode != Mode::Deadline).unwrap_or(0);
        (due.saturating_sub(now) / self.divisor()).min(self.initial_count.into()) as u32
    }

    pub fn start(&mut self, count: u32, now: u64) {
        if self.mode != Mode::Deadline {
            self.initial_count = count;
            self.due = (count != 0).then(|| now.saturating_add(self.period()));
        }
    }

    /// Whether the timer has run out since the last call. Missed periods count as one.
    pub fn expire(&mut self, now: u64) -> bool {
        let Some(due) = self.due.take_if(|due| *due <= now) else { return false };
        if self.mode == Mode::Periodic {
            let period = self.period().max(MIN_PERIOD_TICKS);
            self.due = Some(now.saturating_add(period - (now - due) % period));
        }
        true
    }

    fn period(&self) -> u64 {
        u64::from(self.initial_count) * self.divisor()
    }

    /// Bits 0, 1 and 3 count from "divide by 2" up, and wrap round to "divide by 1".
    fn divisor(&self) -> u64 {
        let code = (self.divide_configuration & 3) | ((self.divide_configuration >> 1) & 4);
        1 << ((code + 1) % 8)
    }
}
