//! The command line of the workloads.

mod ioctls;

use std::fs::{self, File};
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, bail};
use holdfast_workload::churn::Churn;
use holdfast_workload::records::Records;
use holdfast_workload::stream;

const USAGE: &str = "usage: holdfast-workload COMMAND
  records FILE COUNT     make 16 KiB records, print \"ready\", and overwrite them for ever
  append FILE COUNT      append 4 KiB and fsync, COUNT times; print the microseconds for each
  stream FILE MIB        write a file from start to end
  churn DIR SEED STEPS   do random things to files in a new DIR; print the step of each fsync
  shut-down DIR          abort the journal of the file system at DIR
  resize DIR BLOCKS      grow the file system at DIR";

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [command, path, numbers @ ..] = &arguments[..] else { bail!(USAGE) };
    let path = Path::new(path);
    let numbers = numbers.iter().map(|it| it.parse()).collect::<Result<Vec<u64>, _>>()?;
    match (command.as_str(), &numbers[..]) {
        ("records", &[count]) if count > 0 => {
            let records = Records::create(path, count)?;
            println!("ready");
            records.overwrite()?;
        }
        ("append", &[count]) if count > 0 => {
            let start = Instant::now();
            stream::write(path, count, 4 << 10, File::sync_all)?;
            println!("{}", start.elapsed().as_micros() / u128::from(count));
        }
        ("stream", &[mib]) => stream::write(path, mib, 1 << 20, |_| Ok(()))?,
        ("churn", &[seed, steps]) => {
            fs::create_dir(path)?;
            Churn::new(seed).run(path, steps, |step| println!("{step}"))?;
        }
        ("shut-down", []) => ioctls::shut_down(path)?,
        ("resize", &[blocks]) => ioctls::resize(path, blocks)?,
        _ => bail!(USAGE),
    }
    Ok(())
}
