//! The table of guests.

use crate::DomainId;
use crate::domain::Domain;
use alloc::sync::Arc;
use core::sync::atomic::Ordering::SeqCst;
use guest_abi::Error;
use guest_abi::control::MAX_DOMAINS;
use spin::{Mutex, RwLock};

/// A domain lives in the slot that its id names, so finding one locks nothing that another uses.
pub struct Domains {
    slots: [RwLock<Option<Arc<Domain>>>; MAX_DOMAINS as usize],
    /// The last id given out. Its lock is held while a domain is added.
    last_id: Mutex<u32>,
}

impl Domains {
    pub fn new() -> Self {
        Self { slots: [const { RwLock::new(None) }; _], last_id: Mutex::new(0) }
    }

    pub fn get(&self, id: u32) -> Result<Arc<Domain>, Error> {
        let id = DomainId(id);
        let slot = self.slots[id.slot()].read();
        slot.as_ref().filter(|domain| domain.id == id).cloned().ok_or(Error::NotFound)
    }

    pub fn iter(&self) -> impl Iterator<Item = Arc<Domain>> + '_ {
        self.slots.iter().filter_map(|slot| slot.read().clone())
    }

    /// Adds the domain that `build` makes for a fresh id.
    pub fn add(
        &self,
        name: &[u8],
        build: impl FnOnce(DomainId) -> Result<Domain, Error>,
    ) -> Result<DomainId, Error> {
        let mut last_id = self.last_id.lock();
        if self.iter().any(|domain| domain.name == name) {
            return Err(Error::Exists);
        }
        let mut ids = (1..=MAX_DOMAINS).filter_map(|step| last_id.checked_add(step)).map(DomainId);
        let id = ids.find(|id| self.slots[id.slot()].read().is_none()).ok_or(Error::TooMany)?;
        let domain = Arc::new(build(id)?);
        *self.slots[id.slot()].write() = Some(domain);
        *last_id = id.0;
        Ok(id)
    }

    pub fn remove(&self, id: DomainId) {
        // Its tables are freed after the slot's lock is given up.
        let _domain = self.slots[id.slot()].write().take_if(|domain| domain.id == id);
    }

    /// Asks every guest that has anything to give back: the one with the most may never answer.
    pub fn request_checkpoints(&self) {
        let able = self.iter().filter(|domain| domain.reclaimable.load(SeqCst) > 0);
        able.for_each(|domain| domain.checkpoint_wanted.store(true, SeqCst));
    }

    /// Asks the journal that has the most to give back to checkpoint. This waits for no domain.
    pub fn relieve_pressure(&self) {
        let running = self.iter().filter(|domain| domain.stop_reason().is_none());
        let sizes = running.map(|domain| (domain.reclaimable.load(SeqCst), domain));
        if let Some((1.., largest)) = sizes.max_by_key(|(tuples, _)| *tuples) {
            largest.checkpoint_wanted.store(true, SeqCst);
        }
    }
}
