//! A model guest works at random, and the power fails at any moment, in recovery too.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use fastrand::Rng;
use holdfast_log::{BLOCK, Commit, Hint, Page, Settings, is_permanent};

use crate::rig::*;

/// The block that holds the number of the last commit.
const COUNTER: u64 = 1;
/// Few enough that freed blocks are soon used again.
const DATA: std::ops::Range<u64> = 2..200;

/// So many runs follow a hypervisor, as Holdfast does. In one more, the caller reports each commit.
const FOLLOWING_SEEDS: u64 = 8;

/// The blocks that a commit can reach.
type Tree = BTreeMap<u64, Page>;

struct Model<'a> {
    host: &'a Host,
    guest: Guest,
    random: Rng,
    history: Vec<Tree>,
    tuples: BTreeSet<u64>,
}

/// One planted fault can fail a request, which then works.
fn persist(action: impl Fn() -> io::Result<()>) {
    action().or_else(|_| action()).unwrap();
}

impl Model<'_> {
    fn noise(&mut self) -> Page {
        let mut content = [0; BLOCK];
        self.random.fill(&mut content);
        Arc::new(content)
    }

    fn commit(&mut self) {
        let last = self.history.last().unwrap().clone();
        let (mut tree, mut commit) = (last.clone(), Commit::default());
        let start = self.random.u64(DATA);
        let run = start..DATA.end.min(start + self.random.u64(1..60));
        match self.random.u32(..8) {
            0 => {
                tree.retain(|block, _| !run.contains(block));
                commit.releases.extend(run);
            }
            1 | 2 => {
                for block in run.filter(|it| !last.contains_key(it)) {
                    commit.pages.push((block, self.noise(), Hint::New));
                }
            }
            // A zero-out of a free block, around the journal, on which the commit then counts.
            3 if !last.contains_key(&start) => {
                persist(|| self.guest.write(start, &page(0)));
                tree.insert(start, page(0));
            }
            _ => {
                for (&block, old) in last.range(run).take(4) {
                    let (mut new, at) = (**old, self.random.usize(..BLOCK - 100));
                    self.random.fill(&mut new[at..at + 100]);
                    commit.pages.push((block, Arc::new(new), Hint::None));
                }
            }
        }
        let mut counter = [0; BLOCK];
        counter[..8].copy_from_slice(&self.history.len().to_le_bytes());
        commit.pages.push((COUNTER, Arc::new(counter), Hint::None));

        self.tuples.retain(|it| !commit.releases.contains(it));
        self.tuples.extend(commit.pages.iter().map(|it| it.0));
        tree.extend(commit.pages.iter().map(|it| (it.0, it.1.clone())));
        self.history.push(tree);
        self.guest.make_commit(commit);
    }

    fn flush(&self) {
        persist(|| self.guest.disk.sync());
        self.host.recording.mark(self.history.len() as u64 - 1);
    }

    /// Write-back may catch a page in mid-change, and then writes it again before the release.
    fn checkpoint(&mut self) {
        let tree = self.history.last().unwrap().clone();
        let blocks: Vec<_> = self.tuples.iter().copied().filter(|_| self.random.bool()).collect();
        for block in &blocks {
            let uncommitted = self.noise();
            self.guest.write(*block, &uncommitted).unwrap();
            self.flush();
            self.guest.write(*block, &tree[block]).unwrap();
        }
        self.flush();
        self.tuples.retain(|it| !blocks.contains(it));
        self.guest.release(blocks);
        assert!(tree.iter().all(|(&block, content)| self.guest.read(block) == **content));
    }
}

fn work(host: &Host, seed: u64) -> Vec<Tree> {
    let mount = if seed < FOLLOWING_SEEDS { Host::mount } else { Host::mount_reporting };
    let guest = mount(host, 1, Settings { deltas: seed % 4 < 3, ..settings() });
    let (history, tuples) = (vec![Tree::new()], BTreeSet::new());
    let mut model = Model { host, guest, random: Rng::with_seed(seed), history, tuples };
    for _ in 0..150 {
        model.commit();
        match model.random.u32(..20) {
            0..6 => model.flush(),
            6 => model.checkpoint(),
            7 => host.recording.fail_once(LOG, model.random.u32(..3)),
            _ => {}
        }
    }
    host.recording.fail_once(LOG, u32::MAX);
    assert_eq!(model.guest.disk.finish(), [FS]);
    host.recording.mark(model.history.len() as u64 - 1);
    model.history
}

#[test]
fn every_cut_leaves_one_commit_and_none_that_was_flushed_is_lost() {
    let (mut torn, mut replayed) = (0, 0);
    for seed in 0..FOLLOWING_SEEDS + 1 {
        let (host, mut random) = (Host::new(1), Rng::with_seed(seed));
        let (start, history) = (host.recording.now(), work(&host, seed));
        let moments = host.recording.flushes().into_iter().chain([host.recording.now()]);
        for moment in moments.filter(|&it| it >= start) {
            let cut = host.recording.cut(moment, &mut random);
            let mut after = Host::start(cut.images);
            while random.bool() {
                after.recover(1);
                let moment = random.usize(..=after.recording.now());
                after = Host::start(after.recording.cut(moment, &mut random).images);
            }
            replayed += after.recover(1).iter().sum::<u64>();
            torn += cut.torn;

            let (disk, place) = (after.image(1), format!("seed {seed}, moment {moment}"));
            let number = u64::from_le_bytes(block_of(&disk, COUNTER)[..8].try_into().unwrap());
            assert!(number >= cut.marks.last().copied().unwrap_or(0), "{place}: a commit is lost");
            for (&block, content) in &history[number as usize] {
                assert!(block_of(&disk, block) == **content, "{place}: block {block} is wrong");
            }
            assert!(is_clean(&disk), "{place}");
        }
    }
    assert!(torn > 100 && replayed > 1000, "{torn} {replayed}");
}

#[test]
fn a_disk_without_its_log_is_clean_only_when_it_is_complete() {
    let (host, mut random) = (Host::new(1), Rng::with_seed(1));
    let guest = host.mount(1, settings());
    let start = host.recording.now();
    guest.fsync(10..20, 7, Hint::None);
    guest.release(10..20);
    guest.write(0, &first_block(1, 1, true)).unwrap();
    for moment in (start..=host.recording.now()).flat_map(|it| [it; 20]) {
        let disk = &host.recording.cut(moment, &mut random).images[1];
        assert!(!is_clean(disk) || (10..20).all(|it| block_of(disk, it) == *page(7)));
    }
    assert!(is_clean(&host.image(1)));
}

#[test]
fn a_failed_flush_is_final_only_if_it_may_have_lost_a_write_that_no_log_has() {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    guest.commit([9], 1, Hint::InPlace);
    host.recording.fail_once(1, 1);
    assert!(!is_permanent(&guest.disk.flush().unwrap_err()));
    guest.write(10, &page(1)).and_then(|()| guest.disk.flush()).unwrap();

    guest.write(10, &page(2)).unwrap();
    host.recording.fail_once(1, 0);
    (0..2).for_each(|_| assert!(is_permanent(&guest.disk.flush().unwrap_err())));
}

#[test]
fn a_flush_that_fails_in_the_midst_of_a_write_lets_no_later_commit_go_home() {
    let host = Host::new(1);
    let guest = host.mount(1, settings());
    let written = guest.disk.write(40960..45056, Some(&*page(1)), |_| {
        guest.commit([9], 1, Hint::InPlace);
        host.recording.fail_once(1, 1);
        guest.disk.sync().unwrap_err();
        Ok(())
    });
    written.unwrap();
    assert!(is_permanent(&guest.disk.sync().unwrap_err()));
}

#[test]
fn a_checkpoint_that_fails_is_made_again_in_full() {
    for after in 0..3 {
        let host = Host::new(1);
        let guest = host.mount(1, settings());
        guest.fsync([10, 20], 7, Hint::None);
        host.recording.fail_once(1, after);
        assert!(guest.disk.settle(FS).is_err());
        assert!(!is_clean(&host.image(1)) && guest.read(20) == *page(7));
        assert!(guest.disk.settle(FS).unwrap());
        assert!([10, 20].iter().all(|&it| block_of(&host.image(1), it) == *page(7)));
    }
}
