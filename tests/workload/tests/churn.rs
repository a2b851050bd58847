//! Histories acted out on the host's own file system: the model must agree with Linux, and a fault
//! that is planted in the files must be noticed.
//!
//! Only root on ext4 tries nearly every operation. Anyone else tries those that need neither.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use holdfast_workload::churn::Churn;
use holdfast_workload::ground::Ground;
use holdfast_workload::history::History;
use holdfast_workload::tree::Tree;
use holdfast_workload::{menu, survey, well};
use rustix::fs::FileType;
use tempfile::TempDir;

struct Bench {
    scratch: TempDir,
    ground: Ground,
    seed: u64,
    churn: Churn,
    steps: u64,
}

impl Bench {
    fn after(seed: u64, steps: u64) -> Self {
        let scratch = TempDir::new().unwrap();
        let disk = scratch.path().join("disk");
        let is_root = File::create(&disk).unwrap().metadata().unwrap().uid() == 0;
        let is_ext4 = rustix::fs::statfs(&disk).unwrap().f_type == libc::EXT4_SUPER_MAGIC;
        let has_all = is_root && is_ext4 && io_uring::IoUring::new(2).is_ok();
        let ground =
            Ground::ROOM.and(if has_all { Ground::EXT4.and(Ground::WELL) } else { Ground::ANY });
        well::append_to(&disk).unwrap();
        let (top, well) = (scratch.path().join("top"), has_all.then_some(&*disk));
        let mut churn = Churn::new(&top, History::on(ground, seed), well).unwrap();
        for _ in 0..steps {
            churn.step(|| Ok(())).unwrap_or_else(|error| panic!("seed {seed}: {error:#}"));
        }
        Self { scratch, ground, seed, churn, steps }
    }

    fn tree(&self) -> Tree {
        survey::tree(&self.scratch.path().join("top")).unwrap()
    }

    fn judge(&self) -> Result<u64, String> {
        History::on(self.ground, self.seed).find(&self.tree(), self.steps..=self.steps, None)
    }

    /// Those of this kind that are not empty.
    fn paths(&self, kind: FileType) -> Vec<PathBuf> {
        let tree = self.tree();
        let suits =
            |path: &&String| tree.inode(path).is(kind) && !tree.inode(path).content.is_empty();
        tree.names.keys().filter(suits).map(|it| self.scratch.path().join("top").join(it)).collect()
    }
}

fn spoil_last_byte(path: &Path) {
    let content = fs::read(path).unwrap();
    let (at, byte) = (content.len() as u64 - 1, content[content.len() - 1].wrapping_add(2));
    File::options().write(true).open(path).unwrap().write_all_at(&[byte], at).unwrap();
}

#[test]
fn the_model_agrees_with_linux_on_every_kind_of_operation() {
    const STEPS: u64 = 250;
    let mut untried: Vec<_> = menu::names(Bench::after(0, 0).ground).collect();
    for seed in 0..12 {
        let bench = Bench::after(seed, STEPS);
        assert_eq!(bench.judge(), Ok(STEPS), "seed {seed}");
        let history = History::on(bench.ground, seed).after(STEPS);
        untried.retain(|kind| !history.done().contains_key(kind));
    }
    assert!(untried.is_empty(), "{untried:?}");
}

#[test]
fn the_judge_notices_planted_faults() {
    type Plant = fn(&Path);
    let faults: [(FileType, Plant); 4] = [
        (FileType::RegularFile, spoil_last_byte),
        (FileType::RegularFile, |path| fs::remove_file(path).unwrap()),
        (FileType::RegularFile, |path| {
            fs::set_permissions(path, PermissionsExt::from_mode(0o604)).unwrap()
        }),
        (FileType::Symlink, |path| {
            let target = fs::read_link(path).unwrap().join("x");
            fs::remove_file(path).and_then(|()| symlink(target, path)).unwrap();
        }),
    ];
    for (index, (kind, plant)) in faults.into_iter().enumerate() {
        let bench = Bench::after(1, 80);
        assert!(bench.judge().is_ok());
        plant(&bench.paths(kind)[0]);
        assert!(bench.judge().is_err(), "fault {index}");
    }
}

#[test]
fn a_worker_notices_a_wrong_byte_while_it_runs() {
    let mut bench = Bench::after(2, 80);
    bench.paths(FileType::RegularFile).iter().for_each(|path| spoil_last_byte(path));
    let error =
        (0..50).find_map(|_| bench.churn.step(|| Ok(())).err()).expect("nothing was noticed");
    assert!(format!("{error:#}").contains("reads back wrong"), "{error:#}");
}
