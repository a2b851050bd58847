//! Real programs, which are crashed under load and then judged by their own checks.
//!
//! All of them run at once in one guest. Each is a script: see `prelude.sh`.

mod host;
mod teeth;

use std::fs;
use std::sync::OnceLock;

use holdfast_lab::{Crash, GuestRun, NOTES_TERMINAL};
use holdfast_tests::verdicts::assert_quiet;
use holdfast_tests::{Disk, Run, Standby};

use self::host::{Directory, Host};
use crate::{Campaign, Counts, Round};

pub const CAMPAIGN: Campaign = Campaign {
    name: "programs",
    about: "SQLite, PostgreSQL, git, dpkg and fio, crashed under load and judged by their own checks",
    rounds: 20,
    prepare: || {
        let programs = Programs::prepare();
        Box::new(move |seed| programs.crash(seed).judge()) as Round
    },
};

const DISK_MB: u64 = 256;
const GUEST_MB: u64 = 384;
/// So little that checkpoints come often.
const JOURNAL_MB: u64 = 8;
/// The crash comes within this time of the moment when every client has acknowledged something.
/// In the emulator that is 600 million instructions.
const LATEST_CRASH_MS: u64 = 600;
/// The first stops the guest at any instruction, and so inside a commit too.
const CRASHES: [Crash; 4] = [Crash::Destroy, Crash::Destroy, Crash::Panic, Crash::TripleFault];
/// Writeback either races with the programs, or leaves all to checkpoints and the replay.
const WRITEBACK_CENTISECONDS: [u32; 2] = [10, 3000];

struct Program {
    name: &'static str,
    script: &'static [&'static str],
    /// The names under which it acknowledges its steps.
    clients: &'static [&'static str],
}

const BANK: &str = include_str!("bank.sh");
const SQLITE: &[&str] = &[BANK, include_str!("sqlite.sh")];
const PROGRAMS: &[Program] = &[
    Program { name: "dpkg", script: &[include_str!("dpkg.sh")], clients: &["dpkg"] },
    Program { name: "fio", script: &[include_str!("fio.sh")], clients: &["fio"] },
    Program { name: "git", script: &[include_str!("git.sh")], clients: &["git"] },
    Program {
        name: "postgresql",
        script: &[BANK, include_str!("postgresql.sh")],
        clients: &["postgresql-1", "postgresql-2"],
    },
    Program { name: "sqlite-rollback", script: SQLITE, clients: &["sqlite-rollback"] },
    Program { name: "sqlite-wal", script: SQLITE, clients: &["sqlite-wal"] },
];

/// What all rounds share.
pub struct Programs {
    host: Host,
    /// The disk that each round starts from.
    disk: Disk,
    /// With one vCPU, and with two.
    guests: [OnceLock<Standby>; 2],
}

impl Programs {
    pub fn prepare() -> Self {
        let host = Host::new();
        let data = Directory::new();
        for program in PROGRAMS {
            fs::create_dir(data.path().join(program.name)).unwrap();
        }
        data.hand_over();
        for program in PROGRAMS {
            host.run(&data, program.name, "set_up").unwrap_or_else(|error| panic!("{error}"));
        }
        let disk =
            Disk::with_options(DISK_MB, &["-b", "4096", "-d", data.path().to_str().unwrap()]);
        Self { host, disk, guests: Default::default() }
    }

    /// Runs the programs until their guest crashes. Odd seeds have two vCPUs.
    pub fn crash(&self, seed: u64) -> Crashed<'_> {
        let mut random = fastrand::Rng::with_seed(seed);
        let (work, delay) = (random.u32(..1 << 30), random.u64(..LATEST_CRASH_MS));
        let crash = random.choice(CRASHES).unwrap();
        let writeback = random.choice(WRITEBACK_CENTISECONDS).unwrap();
        let names: Vec<_> = PROGRAMS.iter().map(|program| program.name).collect();
        let command = format!(
            "SEED={work} DELAY_MS={delay} WRITEBACK_CS={writeback} NOTES={NOTES_TERMINAL} \
             PROGRAMS='{}' CLIENTS='{}'\n{}",
            names.join(" "),
            clients().collect::<Vec<_>>().join(" "),
            include_str!("guest.sh")
        );
        let disk = Disk::copy_of(self.disk.path(), 0);
        let run = self.guest(1 + (seed % 2) as u32).run(command).crash(crash).on(&disk);
        Crashed { host: &self.host, disk, run }
    }

    fn guest(&self, vcpus: u32) -> &Standby {
        self.guests[vcpus as usize - 1].get_or_init(|| {
            let host = crate::steady_host(vcpus);
            let run = GuestRun {
                host,
                files: Some(self.host.files().into()),
                vcpus,
                memory_mb: GUEST_MB,
                settings: format!("journal_memory = {JOURNAL_MB}"),
                ..GuestRun::default()
            };
            Standby::new(run, DISK_MB)
        })
    }
}

fn clients() -> impl Iterator<Item = &'static str> {
    PROGRAMS.iter().flat_map(|program| program.clients).copied()
}

/// What a crash has left.
pub struct Crashed<'a> {
    host: &'a Host,
    disk: Disk,
    run: Run,
}

impl Crashed<'_> {
    /// Asserts that the file system and every program are sound, and counts what they did.
    pub fn judge(&self) -> Counts {
        let report = &self.run.totals()["guests"][0];
        let how = format!("crashes by {}", report["stop_reason"].as_str().unwrap());
        let mut counts = Counts::default().with("crashes", 1).with(how, 1);
        let notes = self.notes();
        for line in notes.lines() {
            assert!(clients().any(|client| client == line), "{line}\n{}", self.run.stderr);
            counts.add(format!("{line}: steps acknowledged"), 1);
        }
        assert_eq!(self.run.total("wild_writes"), 0, "{}", self.run.log("guest0.log"));
        assert_quiet(&self.run);
        self.disk.assert_consistent();

        for Program { name, clients, .. } in PROGRAMS {
            let is_heard = |client: &&str| notes.lines().any(|line| line == *client);
            assert!(clients.iter().all(is_heard), "{name} did nothing\n{}", self.run.stderr);
            let verdict = self.host.run(&self.dump(name), name, "judge");
            let seen = verdict.unwrap_or_else(|complaint| panic!("{complaint}"));
            seen.lines().for_each(|line| counts.add(format!("{name}: {line}"), 1));
        }
        let totals = ["commits", "cow_faults", "disk_flushes", "replayed_blocks"];
        totals.into_iter().fold(counts, |counts, name| counts.with(name, self.run.total(name)))
    }

    /// The acknowledgements, without a last line that the crash has cut short.
    fn notes(&self) -> String {
        let mut notes = self.run.log("guest0.notes");
        notes.truncate(notes.rfind('\n').map_or(0, |end| end + 1));
        notes
    }

    /// Copies a program's files off the disk, and puts the acknowledgements beside them.
    fn dump(&self, program: &str) -> Directory {
        let data = Directory::new();
        self.disk.debugfs(&format!("rdump /{program} \"{}\"", data.path().display()));
        fs::write(data.path().join(host::NOTES), self.notes()).unwrap();
        data.hand_over();
        data
    }
}
