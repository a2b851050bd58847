//! How other CPUs reach a guest's vCPUs: interrupts, wake-ups and TLB flushes.
//!
//! A vCPU announces that it is entering the guest and then looks for signals; a sender leaves
//! its signal and then looks for the announcement. So either the vCPU sees the signal, or the
//! sender sees the vCPU and kicks its CPU out of the guest.

use super::lapic::{Delivery, Lapic, Message};
use crate::CpuId;
use crate::vendor::{Host, StartMode};
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use guest_abi::control::Attach;
use spin::mutex::{TicketMutex, TicketMutexGuard};

const OUTSIDE_GUEST: usize = usize::MAX;

/// Whether a vCPU executes instructions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    WaitingForStart,
    Starting(StartMode),
    Running,
    Halted,
}

/// The part of a vCPU that other CPUs change.
pub struct Inbox {
    pub lapic: Lapic,
    pub nmi_pending: bool,
    pub activity: Activity,
    /// dom0 was told that the vCPU is idle, and must be told when that ends.
    pub asleep: bool,
    /// Where the guest has asked for this vCPU's time record.
    pub time_record: Option<u64>,
}

struct Receiver {
    inbox: TicketMutex<Inbox>,
    /// The CPU that is in, or on its way into, the guest.
    cpu: AtomicUsize,
    tlb_is_stale: AtomicBool,
}

/// One receiver for each of a guest's vCPUs.
pub struct Signals {
    host: &'static dyn Host,
    kick_vector: u8,
    receivers: Vec<Receiver>,
}

impl Signals {
    pub fn new(host: &'static dyn Host, attachment: &Attach, vcpus: u32) -> Self {
        let receiver = |id| Receiver {
            inbox: TicketMutex::new(Inbox {
                lapic: Lapic::new(id),
                nmi_pending: false,
                activity: Activity::WaitingForStart,
                asleep: false,
                time_record: None,
            }),
            cpu: AtomicUsize::new(OUTSIDE_GUEST),
            tlb_is_stale: AtomicBool::new(false),
        };
        let kick_vector = attachment.kick_vector as u8;
        Self { host, kick_vector, receivers: (0..vcpus).map(receiver).collect() }
    }

    pub fn inboxes(&self) -> impl Iterator<Item = TicketMutexGuard<'_, Inbox>> {
        self.receivers.iter().map(|receiver| receiver.inbox.lock())
    }

    pub fn inbox(&self, vcpu: usize) -> TicketMutexGuard<'_, Inbox> {
        self.receivers[vcpu].inbox.lock()
    }

    /// Announces that `vcpu` is entering the guest on `cpu`, until the value is dropped. Nothing
    /// may wait for a domain's memory lock meanwhile: its holder may be waiting for this vCPU.
    pub fn enter(&self, vcpu: usize, cpu: CpuId) -> InGuest<'_> {
        let receiver = &self.receivers[vcpu];
        receiver.cpu.store(cpu.0, SeqCst);
        InGuest { receiver }
    }

    /// Returns once no vCPU can use a translation from before the call. Each has then left the
    /// guest, and sees all that the caller stored before it enters again.
    pub fn flush_tlbs(&self) {
        for receiver in &self.receivers {
            receiver.tlb_is_stale.store(true, SeqCst);
            self.kick(receiver);
        }
        for receiver in &self.receivers {
            while receiver.cpu.load(SeqCst) != OUTSIDE_GUEST && receiver.tlb_is_stale.load(SeqCst) {
                core::hint::spin_loop();
            }
        }
    }

    /// Delivers an interrupt. Returns the vCPUs that dom0 must wake, one bit each.
    pub fn send(&self, message: Message) -> u32 {
        let mut wake = 0;
        for (id, receiver) in (0..).zip(&self.receivers) {
            if message.targets & (1 << id) == 0 {
                continue;
            }
            let mut inbox = receiver.inbox.lock();
            match message.delivery {
                Delivery::Fixed(vector) => inbox.lapic.request(vector),
                Delivery::Nmi => inbox.nmi_pending = true,
                Delivery::Init => {
                    (inbox.lapic, inbox.activity) = (Lapic::new(id), Activity::WaitingForStart);
                    (inbox.nmi_pending, inbox.time_record) = (false, None);
                }
                Delivery::Startup(page) if inbox.activity == Activity::WaitingForStart => {
                    inbox.activity = Activity::Starting(StartMode::Real { page });
                }
                Delivery::Startup(_) => {}
            }
            wake |= u32::from(core::mem::take(&mut inbox.asleep)) << id;
            drop(inbox);
            self.kick(receiver);
        }
        wake
    }

    fn kick(&self, receiver: &Receiver) {
        match receiver.cpu.load(SeqCst) {
            OUTSIDE_GUEST => {}
            cpu => self.host.kick(CpuId(cpu), self.kick_vector),
        }
    }
}

/// A vCPU's announcement that it is in the guest.
pub struct InGuest<'a> {
    receiver: &'a Receiver,
}

impl InGuest<'_> {
    /// Whether a flush was asked for. The caller must flush before it next enters the guest, and
    /// only now look for reasons not to enter.
    pub fn take_flush_request(&self) -> bool {
        self.receiver.tlb_is_stale.swap(false, SeqCst)
    }
}

impl Drop for InGuest<'_> {
    fn drop(&mut self) {
        self.receiver.cpu.store(OUTSIDE_GUEST, SeqCst);
    }
}
