//! The command line of the workloads.

mod kexec;
mod quota;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use holdfast_workload::churn::Churn;
use holdfast_workload::crew::Crew;
use holdfast_workload::errands::ERRANDS;
use holdfast_workload::ground::Ground;
use holdfast_workload::history::History;
use holdfast_workload::records::{self, Records};
use holdfast_workload::{file_set, ioctls, servers, stream};
use rustix::fs::{FallocateFlags, fallocate};

const USAGE: &str = "usage: holdfast-workload COMMAND
  records FILE COUNT     make 16 KiB records, print \"ready\", and overwrite them for ever
  update DIR SEED        overwrite records for ever, in each file of DIR: its name is their size
  append FILE COUNT      append 4 KiB and fsync, COUNT times; print the microseconds for each
  latencies FILE COUNT   the same; print the median and the 99th percentile
  populate DIR COUNT     make COUNT files of about 16 KiB in 100 directories in a new DIR
  delete DIR THREADS     delete those files
  stream FILE MIB [KIB]  write a file from start to end, 1,024 KiB or KIB at a time
  scatter FILE COUNT     write 4 KiB of such a file anew, at COUNT random places
  churn DIR SEED STEPS   do random things to files in a new DIR; print the step of each fsync.
                         If $WELL names a disk with known bytes at its end, read those directly too
  crew DIR SEED WORKERS FULL STEPS MORE
                         churn with several threads for STEPS steps, set the trap in $TRAP, and take
                         MORE. If FULL is 1 the disk may fill. Print the notes that the judge needs
  errand DIR NUMBER      try one of ext4's rarer ioctls in DIR. This and crew need $WELL
  appenders DIR THREADS COUNT
                         have each thread append 128 bytes to its own file, with O_SYNC, COUNT times
  serve DIR COUNT        take COUNT turns of a file server's work in a new DIR
  in-place PATH          as chattr +t
  collapse FILE AT LEN   take these bytes out of a file
  shut-down DIR [FLAG]   stop the file system at DIR at once (2), or after a freeze (0) or a commit (1)
  resize DIR BLOCKS      grow the file system at DIR
  quota-on FILE          enforce the users' quotas that FILE holds, on /dev/vda
  quota-off DEVICE       stop that
  limit DEVICE UID KIB   set a user's quota
  kexec DIR              boot DIR/kernel with DIR/initramfs and DIR/cmdline, syncing nothing
  kdump DIR              have a panic do that";

const TRAP: &str = "/sys/kernel/holdfast_fault/trap";

fn well() -> Result<PathBuf> {
    std::env::var_os("WELL").map(PathBuf::from).context("$WELL must name the disk")
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [command, path, numbers @ ..] = &arguments[..] else { bail!(USAGE) };
    let path = Path::new(path);
    let numbers = numbers.iter().map(|it| it.parse()).collect::<Result<Vec<u64>, _>>()?;
    match (command.as_str(), &numbers[..]) {
        ("records", &[count]) if count > 0 => {
            let records = Records::create(path, count)?;
            println!("ready");
            records.overwrite(count)?;
        }
        ("update", &[seed]) => records::update_all(path, seed)?,
        ("append", &[count]) if count > 0 => {
            let start = Instant::now();
            stream::write(path, count, 4 << 10, File::sync_all)?;
            println!("{}", start.elapsed().as_micros() / u128::from(count));
        }
        ("latencies", &[count]) if count > 0 => {
            let times = stream::time_synced_appends(path, count)?;
            for (name, percent) in [("median", 50), ("p99", 99)] {
                let time = times[(times.len() * percent).div_ceil(100) - 1];
                println!("fsync_{name}_seconds {:.9}", time.as_secs_f64());
            }
        }
        ("populate", &[count]) => file_set::populate(path, count)?,
        ("delete", &[threads]) if threads > 0 => file_set::delete(path, threads)?,
        ("stream", &[mib]) => stream::write(path, mib, 1 << 20, |_| Ok(()))?,
        ("stream", &[mib, kib @ 1..=1024]) => {
            stream::write(path, mib * 1024 / kib, kib as usize * 1024, |_| Ok(()))?;
        }
        ("scatter", &[count]) => stream::scatter(path, count)?,
        ("churn", &[seed, steps]) => {
            let well = well().ok();
            let ground = Ground::USUAL.and(if well.is_some() { Ground::WELL } else { Ground::ANY });
            let mut churn = Churn::new(path, History::on(ground, seed), well.as_deref())?;
            for step in 1..=steps {
                if churn.step(|| Ok(()))? {
                    println!("{step}");
                }
            }
        }
        ("crew", &[seed, workers, full, steps, more]) => {
            let trap = std::env::var("TRAP").context("TRAP")?;
            let set_trap = |step| if step == steps { fs::write(TRAP, &trap) } else { Ok(()) };
            let crew = Crew { seed, workers: workers as usize, disk_may_fill: full == 1 };
            crew.work(path, &well()?, steps + more, set_trap)?;
        }
        ("errand", &[number]) => {
            ERRANDS.get(number as usize).context("no such errand")?.run(path, &well()?)?
        }
        ("appenders", &[threads, count]) => servers::append(path, threads, count)?,
        ("serve", &[count]) => servers::serve_files(path, count)?,
        ("in-place", []) => ioctls::set_in_place(path)?,
        ("collapse", &[at, len]) => {
            let file = File::options().write(true).open(path)?;
            fallocate(file, FallocateFlags::COLLAPSE_RANGE, at, len)?;
        }
        ("shut-down", []) => ioctls::shut_down(path, 2)?,
        ("shut-down", &[flag]) => ioctls::shut_down(path, flag)?,
        ("resize", &[blocks]) => ioctls::resize(path, blocks)?,
        ("quota-on", []) => quota::turn_on(Path::new("/dev/vda"), path)?,
        ("quota-off", []) => quota::turn_off(path)?,
        ("limit", &[user, kib]) => quota::limit(path, user.try_into()?, kib)?,
        ("kexec", []) => kexec::boot(path)?,
        ("kdump", []) => kexec::boot_at_panic(path)?,
        _ => bail!(USAGE),
    }
    Ok(())
}
