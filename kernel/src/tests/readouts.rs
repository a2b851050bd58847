//! What dom0 reads of a journal: its kept change, a block's content, and the list of its blocks.

use super::guest::{DISK, DISK_BLOCKS, FS, Guest, MAILBOX, init, page, protect};
use super::rig::{DOM0_BUFFER, DOM0_RAM, Dom0Cpu, Rig, hypercall};
use crate::hypercall::CallerMemory;
use guest_abi::control::*;
use guest_abi::journal::*;
use guest_abi::readout::*;
use guest_abi::vcpu::{EXIT_CHANGE_KEPT, EXIT_JOURNAL_HELD};
use guest_abi::{CALL_CONTROL, CALL_VM_JOURNAL, Error, PAGE_SIZE};
use zerocopy::{FromBytes, IntoBytes};

/// These are opened once the disk keeps its changes, unlike `FS`.
const KEPT: u32 = FS + 1;
const OTHER: u32 = FS + 2;

const SEGMENTS: u64 = DOM0_BUFFER;
const BYTES: u64 = DOM0_BUFFER + 0x1_0000;

/// dom0's side of one domain's readouts.
struct Reader<'a, 'b> {
    cpu: &'a mut Dom0Cpu<'b>,
    domain: u32,
}

impl<'a, 'b> Reader<'a, 'b> {
    /// A guest with two vCPUs, whose journal `KEPT` is open, and known to dom0.
    fn start(cpu: &'a mut Dom0Cpu<'b>) -> (Self, [Guest; 2]) {
        let vcpus: [_; 2] = Guest::start(cpu);
        let mut reader = Self { cpu, domain: vcpus[0].domain };
        reader.watch(DISK);
        vcpus[0].log_op(reader.cpu, LOG_OP_INIT, init(KEPT)).unwrap();
        reader.take();
        (reader, vcpus)
    }

    fn watch(&mut self, disk: u32) {
        let watch =
            Watch { domain: self.domain, disk, flags: WATCH_KEEP_CHANGES, largest_commit: 1000 };
        self.cpu.control(CONTROL_WATCH_DISK, watch).unwrap();
    }

    fn about(&self, fs: u32) -> Readout {
        Readout { domain: self.domain, disk: DISK, fs, segments: SEGMENTS, ..Readout::default() }
    }

    fn ask(&mut self, readout: Readout) -> Result<Readout, Error> {
        self.cpu.ask((CALL_CONTROL, CONTROL_READ_JOURNAL), readout)
    }

    fn change(&mut self) -> Change {
        self.ask(self.about(0)).unwrap().change
    }

    fn take(&mut self) -> Change {
        let take = self.change().number;
        self.ask(Readout { take, ..self.about(0) }).unwrap().change
    }

    /// The call's error, or else the segment's.
    fn read(&mut self, readout: Readout, segment: Segment) -> Result<Vec<u64>, Error> {
        let dom0 = &self.cpu.rig.hypervisor.dom0;
        let mut words = vec![!0; segment.len as usize / 8];
        dom0.write(BYTES, words.as_bytes()).unwrap();
        dom0.write(SEGMENTS, segment.as_bytes()).unwrap();
        let failed = self.cpu.control(CONTROL_READ_JOURNAL, Readout { count: 1, ..readout })?;
        let error = dom0.read_value::<Segment>(SEGMENTS).unwrap().error;
        assert_eq!(failed, u64::from(error != 0));
        dom0.read(BYTES, words.as_mut_bytes()).unwrap();
        Error::check(-i64::from(error)).map(|_| words)
    }

    fn list(&mut self, fs: u32, source: u16, first: u64, words: u32) -> Vec<u64> {
        self.read(self.about(fs), segment(source, first * 8, words * 8)).unwrap()
    }

    /// The first word of a block.
    fn content(&mut self, fs: u32, block: u64) -> Result<u64, Error> {
        Ok(self.read(self.about(fs), segment(READ_CONTENT, block * PAGE_SIZE, 8))?[0])
    }

    fn commit(&mut self, vcpu: &Guest, fs: u32, protects: &[Protect], releases: &[u64]) -> Outcome {
        let sets = Mprotect { fs, ..vcpu.stage(self.cpu, protects, releases) };
        self.call(vcpu, LOG_OP_MPROTECT, sets.as_bytes())
    }

    /// Runs the vCPU once. A call that it must repeat stays in its program.
    fn call(&mut self, vcpu: &Guest, operation: u64, argument: &[u8]) -> Outcome {
        vcpu.put(self.cpu, MAILBOX, argument);
        vcpu.script.push(hypercall(CALL_VM_JOURNAL, operation, MAILBOX, argument.len() as u64));
        self.resume(vcpu)
    }

    fn resume(&mut self, vcpu: &Guest) -> Outcome {
        let run = vcpu.run(self.cpu);
        match (run.exit, vcpu.script.state().program.is_empty()) {
            (EXIT_CHANGE_KEPT, true) => Outcome::Kept(run.data as u32, run.address as u32),
            (EXIT_CHANGE_KEPT, false) => Outcome::Waits(run.data as u32),
            (EXIT_JOURNAL_HELD, _) => Outcome::Held,
            _ => Outcome::Unseen,
        }
    }
}

/// What dom0 sees of a guest's call.
#[derive(Debug, PartialEq)]
enum Outcome {
    /// With the disk and the journal.
    Kept(u32, u32),
    Waits(u32),
    Held,
    Unseen,
}

fn segment(flags: u16, guest_address: u64, len: u32) -> Segment {
    Segment { guest_address, dom0_address: BYTES, len, flags, error: 0 }
}

fn cleanup(fs: u32, flags: u32) -> Cleanup {
    Cleanup { fs, flags, ..Cleanup::default() }
}

#[test]
fn changes_are_read_as_they_were_validated_whatever_the_guest_writes_afterwards() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let (mut dom0, [first, second]) = Reader::start(cpu);
    let opening = Init { flags: INIT_WAS_CLEAN | INIT_FLUSHES, ..init(OTHER) };
    assert_eq!(dom0.call(&first, LOG_OP_INIT, opening.as_bytes()), Outcome::Kept(DISK, OTHER));
    second.put(dom0.cpu, MAILBOX, &[0xff; 56]);
    let Init { offset, blocks, flags, .. } = opening;
    let (opened, operation) = (dom0.take(), LOG_OP_INIT as u32);
    assert_eq!(opened, Change { operation, fs: OTHER, offset, blocks, flags, ..opened });

    (0..2).for_each(|n| _ = first.store(dom0.cpu, page(n), 10 + n));
    let protects = [protect(7, page(0) | PROTECT_NEW), protect(8, page(1) | PROTECT_COPY)];
    assert_eq!(dom0.commit(&first, OTHER, &protects, &[3]), Outcome::Kept(DISK, OTHER));
    second.stage(dom0.cpu, &[protect(9, page(9)); 2], &[9]);
    assert_eq!(dom0.content(OTHER, 7), Ok(10));
    second.intend(dom0.cpu, page(0));
    (0..2).for_each(|n| _ = second.store(dom0.cpu, page(n), 99));
    assert_eq!([7, 8, 9].map(|it| dom0.content(OTHER, it)), [Ok(10), Ok(11), Err(Error::NotFound)]);
    let listed = dom0.list(0, READ_PROTECTS, 0, 6);
    let listed = <[Protect]>::ref_from_bytes(listed.as_bytes()).unwrap();
    assert_eq!(listed, [protects[0], protects[1], Protect::default()]);
    assert_eq!(dom0.list(0, READ_RELEASES, 0, 2), [3, 0]);
    let committed = dom0.take();
    let counts = (committed.operation.into(), committed.protect_count, committed.release_count);
    assert_eq!(counts, (LOG_OP_MPROTECT, 2, 1));

    let outcome = dom0.call(&first, LOG_OP_CLEANUP, cleanup(OTHER, 0).as_bytes());
    assert_eq!(outcome, Outcome::Kept(DISK, OTHER));
    let dropped = dom0.take();
    assert_eq!((dropped.operation.into(), dropped.fs), (LOG_OP_CLEANUP, OTHER));
    assert!(opened.number < committed.number && committed.number < dropped.number);
    assert_eq!((dom0.change(), dom0.list(0, READ_RELEASES, 0, 1)), (Change::default(), vec![0]));
}

#[test]
fn second_change_on_a_disk_waits_for_the_first_to_be_taken_and_sees_no_error() {
    type Call = fn(&mut Reader, &Guest) -> Outcome;
    let calls: [(u64, u32, Call); 5] = [
        (LOG_OP_MPROTECT, KEPT, |it, vcpu| it.commit(vcpu, KEPT, &[protect(7, page(1))], &[])),
        (LOG_OP_MPROTECT, KEPT, |it, vcpu| it.commit(vcpu, KEPT, &[], &[7])),
        (LOG_OP_MPROTECT, OTHER, |it, vcpu| it.commit(vcpu, OTHER, &[protect(7, page(1))], &[])),
        (LOG_OP_CLEANUP, KEPT, |it, vcpu| {
            it.call(vcpu, LOG_OP_CLEANUP, cleanup(KEPT, 0).as_bytes())
        }),
        (LOG_OP_INIT, 9, |it, vcpu| it.call(vcpu, LOG_OP_INIT, init(9).as_bytes())),
    ];
    for (operation, fs, call) in calls {
        let rig = Rig::new();
        let cpu = &mut rig.cpu(0);
        let (mut dom0, [first, second]) = Reader::start(cpu);
        dom0.call(&first, LOG_OP_INIT, init(OTHER).as_bytes());
        dom0.take();
        first.store(dom0.cpu, page(0), 10);
        dom0.commit(&first, KEPT, &[protect(7, page(0))], &[]);
        let (change, spare) = (dom0.change(), rig.spare_frames());

        assert_eq!(call(&mut dom0, &second), Outcome::Waits(DISK));
        assert_eq!(dom0.resume(&second), Outcome::Waits(DISK));
        assert_eq!((dom0.content(KEPT, 7), rig.spare_frames()), (Ok(10), spare));
        assert_eq!(dom0.take(), change);
        assert_eq!(dom0.resume(&second), Outcome::Kept(DISK, fs));
        assert!(second.result().is_ok());
        let next = dom0.take();
        assert_eq!((next.operation.into(), next.fs), (operation, fs));
    }
}

#[test]
fn kept_change_holds_up_no_other_disk_and_no_journal_that_is_not_logged() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let (mut dom0, [first, second]) = Reader::start(cpu);
    let (domain, disk, bytes) = (dom0.domain, DISK + 1, DISK_BLOCKS * PAGE_SIZE);
    dom0.cpu.control(CONTROL_ADD_DISK, Disk { domain, disk, bytes, ..Disk::default() }).unwrap();
    dom0.watch(disk);
    dom0.commit(&first, KEPT, &[protect(7, page(0))], &[]);

    assert_eq!(dom0.commit(&second, FS, &[protect(1, page(0))], &[]), Outcome::Unseen);
    let opening = Init { disk, ..init(OTHER) };
    assert_eq!(dom0.call(&second, LOG_OP_INIT, opening.as_bytes()), Outcome::Kept(disk, OTHER));
    assert_eq!(dom0.ask(Readout { disk, ..dom0.about(0) }).unwrap().change.fs, OTHER);
    assert_eq!(dom0.list(0, READ_PROTECTS, 0, 2), [7, page(0)]);
}

#[test]
fn commit_waits_for_the_room_that_a_kept_changes_sets_take() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let (mut dom0, [first, second]) = Reader::start(cpu);
    let pool = rig.hypervisor.machine.pool;
    pool.promise(pool.available_frames()).unwrap();
    assert_eq!(dom0.commit(&first, KEPT, &[], &[1; 2000]), Outcome::Kept(DISK, KEPT));
    assert_eq!(dom0.commit(&second, FS, &[], &[1; 2000]), Outcome::Waits(DISK));
    dom0.take();
    assert_eq!((dom0.resume(&second), second.result()), (Outcome::Unseen, Ok(0)));
}

#[test]
fn last_commit_can_be_read_after_a_hand_over_or_a_stop() {
    let endings: [fn(&mut Reader, &Guest); 3] = [
        |dom0, vcpu| {
            let handing = cleanup(KEPT, CLEANUP_HAND_OVER);
            assert_eq!(dom0.call(vcpu, LOG_OP_CLEANUP, handing.as_bytes()), Outcome::Held);
            vcpu.store(dom0.cpu, page(0), 99);
        },
        |dom0, _| dom0.cpu.clean_up((dom0.domain, KEPT), CLEANUP_HAND_OVER).unwrap(),
        |dom0, _| dom0.cpu.stop(dom0.domain),
    ];
    for end in endings {
        let rig = Rig::new();
        let cpu = &mut rig.cpu(0);
        let (mut dom0, [first, second]) = Reader::start(cpu);
        first.store(dom0.cpu, page(0), 10);
        dom0.commit(&first, KEPT, &[protect(7, page(0))], &[]);
        end(&mut dom0, &second);
        assert_eq!(dom0.list(0, READ_PROTECTS, 0, 2), [7, page(0)]);
        assert_eq!((dom0.content(KEPT, 7), dom0.take().fs), (Ok(10), KEPT));
    }
}

#[test]
fn change_goes_with_a_journal_that_dom0_discards() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let (mut dom0, [first, _]) = Reader::start(cpu);
    dom0.commit(&first, KEPT, &[protect(7, page(0))], &[]);
    for (fs, is_kept) in [(FS, true), (KEPT, false)] {
        dom0.cpu.clean_up((dom0.domain, fs), CLEANUP_HAND_OVER).unwrap();
        dom0.cpu.clean_up((dom0.domain, fs), CLEANUP_DISCARD).unwrap();
        assert_eq!(dom0.change().number != 0, is_kept);
    }
}

#[test]
fn every_tuple_of_an_open_or_held_journal_is_listed_and_found() {
    const COUNT: u64 = 700;
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let (mut dom0, [guest, _]) = Reader::start(cpu);
    let block = |n| 1 + n * 37 % COUNT * 2;
    (0..COUNT).for_each(|n| guest.put(dom0.cpu, page(n), block(n).as_bytes()));
    let protects: Vec<_> = (0..COUNT).map(|n| protect(block(n), page(n) + n % 2)).collect();
    let mut revisions = vec![dom0.ask(dom0.about(FS)).unwrap().revision];
    dom0.commit(&guest, FS, &protects, &[]);

    for _open_and_then_held in 0..2 {
        let Readout { revision, tuples, .. } = dom0.ask(dom0.about(FS)).unwrap();
        let cursors = (0..tuples).step_by(99);
        let mut blocks: Vec<_> =
            cursors.flat_map(|at| dom0.list(FS, READ_BLOCKS, at, 99)).collect();
        assert!(blocks.split_off(COUNT as usize).iter().all(|&it| it == 0));
        blocks.sort_unstable();
        assert!(blocks.into_iter().eq((1..2 * COUNT).step_by(2)));
        for block in 0..=2 * COUNT {
            let expected = if block % 2 == 1 { Ok(block) } else { Err(Error::NotFound) };
            assert_eq!(dom0.content(FS, block), expected);
        }
        assert_eq!(dom0.ask(dom0.about(FS)).unwrap().revision, revision);
        revisions.push(revision);
        dom0.cpu.stop(dom0.domain);
    }
    assert!(revisions.is_sorted_by(|earlier, later| earlier < later));
}

#[test]
fn segment_may_start_inside_a_block_and_cross_into_the_next() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let (mut dom0, [guest, _]) = Reader::start(cpu);
    guest.store(dom0.cpu, page(5) + PAGE_SIZE - 8, 1);
    guest.store(dom0.cpu, page(2), 2);
    dom0.commit(&guest, FS, &[protect(7, page(5)), protect(8, page(2))], &[]);
    let mut across =
        |end| dom0.read(dom0.about(FS), segment(READ_CONTENT, end * PAGE_SIZE - 8, 16));
    assert_eq!((across(8), across(9)), (Ok(vec![1, 2]), Err(Error::NotFound)));
}

#[test]
fn bad_readouts_name_their_cause_and_take_nothing() {
    let rig = Rig::new();
    let cpu = &mut rig.cpu(0);
    let (mut dom0, [guest, _]) = Reader::start(cpu);
    dom0.commit(&guest, KEPT, &[protect(0, page(0))], &[]);
    let change = dom0.change();
    let (good, word) = (Readout { take: change.number, ..dom0.about(KEPT) }, segment(0, 0, 8));
    for (readout, segment, error) in [
        (Readout { domain: 99, ..good }, word, Error::NotFound),
        (Readout { fs: 99, ..good }, word, Error::NotFound),
        (Readout { take: change.number + 1, ..good }, word, Error::BadState),
        (Readout { disk: DISK + 1, ..good }, word, Error::BadState),
        (Readout { segments: DOM0_RAM.end - 8, ..good }, word, Error::BadAddress),
        (good, Segment { dom0_address: DOM0_RAM.end - 4, ..word }, Error::BadAddress),
        (good, segment(READ_BLOCKS, u64::MAX - 4, 8), Error::BadAddress),
        (good, Segment { flags: SEGMENT_TO_GUEST, ..word }, Error::Invalid),
        (good, Segment { flags: READ_BLOCKS | READ_PROTECTS, ..word }, Error::Invalid),
        (good, Segment { len: MAX_COPY_BYTES + 8, ..word }, Error::TooMany),
    ] {
        assert_eq!(dom0.read(readout, segment), Err(error));
    }
    assert_eq!(dom0.ask(Readout { count: MAX_COPY_SEGMENTS + 1, ..good }), Err(Error::TooMany));
    let own = guest.call(dom0.cpu, (CALL_CONTROL, CONTROL_READ_JOURNAL), good.as_bytes());
    assert_eq!((own, dom0.change()), (Err(Error::Denied), change));
}
