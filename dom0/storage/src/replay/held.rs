//! A held journal in the real hypervisor.

use anyhow::{Context, Result};
use guest_abi::PAGE_SIZE;
use guest_abi::journal::{Query, RECOVER_ACKNOWLEDGE, RECOVER_PAUSE, Recover};
use guest_abi::readout::{READ_BLOCKS, READ_CONTENT, Readout};
use holdfast_driver::{Hypervisor, JournalReads, Window};
use zerocopy::IntoBytes;

use super::comparison::Tuples;
use super::rounds::{Journal, Round};

/// One journal, whose rounds appear in the replay window.
pub struct HeldJournal<'a> {
    hypervisor: &'a Hypervisor,
    window: Window<'a>,
    call: Box<Recover>,
    domain: u32,
    fs: u32,
    wait_for_pool: fn(&Hypervisor),
}

impl<'a> HeldJournal<'a> {
    /// `wait_for_pool` is called while other replays have all of the window.
    pub fn new(
        hypervisor: &'a Hypervisor,
        query: &Query,
        wait_for_pool: fn(&Hypervisor),
    ) -> Result<Self> {
        let window = Window::map(hypervisor).context("cannot map the replay window")?;
        let Query { domain, fs, .. } = *query;
        Ok(Self { hypervisor, window, call: Box::default(), domain, fs, wait_for_pool })
    }

    fn recover(&mut self, flags: u32, round: u64) -> holdfast_driver::Result<Round<'_>> {
        *self.call =
            Recover { domain: self.domain, fs: self.fs, flags, round, ..Recover::default() };
        let pages = self.window.recover(&mut self.call)?;
        let blocks = &self.call.blocks[..self.call.count as usize];
        Ok(Round { number: self.call.round, blocks, pages })
    }

    /// Fills `bytes` from a `READ_*` source, and returns how many tuples the journal has.
    fn read_out(&self, source: u16, offset: u64, bytes: &mut [u8]) -> holdfast_driver::Result<u64> {
        let mut readout = Readout { domain: self.domain, fs: self.fs, ..Readout::default() };
        let mut reads = JournalReads::default();
        reads.add(source, offset, bytes);
        let is_whole =
            reads.run(self.hypervisor, &mut readout)?.is_empty() && readout.revision != 0;
        if is_whole { Ok(readout.tuples) } else { Err(guest_abi::Error::NotFound.into()) }
    }
}

/// Only its owner changes a held journal, so the list stays the same from one call to the next.
impl Tuples for HeldJournal<'_> {
    fn blocks(&self) -> holdfast_driver::Result<Vec<u64>> {
        let mut blocks = vec![0; self.read_out(READ_BLOCKS, 0, &mut [])? as usize];
        self.read_out(READ_BLOCKS, 0, blocks.as_mut_bytes()).map(|_| blocks)
    }

    fn read(&self, first: u64, pages: &mut [u8]) -> holdfast_driver::Result<()> {
        self.read_out(READ_CONTENT, first * PAGE_SIZE, pages).map(drop)
    }
}

impl Journal for HeldJournal<'_> {
    fn round(&mut self, acknowledge: Option<u64>) -> holdfast_driver::Result<Round<'_>> {
        self.recover(acknowledge.map_or(0, |_| RECOVER_ACKNOWLEDGE), acknowledge.unwrap_or(0))
    }

    fn wait_for_pool(&mut self) {
        (self.wait_for_pool)(self.hypervisor);
    }

    fn pause(&mut self) -> holdfast_driver::Result<()> {
        self.recover(RECOVER_PAUSE, 0).map(drop)
    }

    fn clean_up(&mut self) -> holdfast_driver::Result<()> {
        self.hypervisor.clean_up(self.domain, self.fs, 0)
    }
}
