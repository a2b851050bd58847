//! What the host does with all its guests when it starts and when it stops.

use std::collections::HashSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};
use holdfast_driver::{DEVICE, Hypervisor};

use crate::control::{self, Request};
use crate::guest::{Guest, open_hypervisor};
use crate::launch::Start;
use crate::operator::Operator;
use crate::recovery::Journals;
use crate::{durability, lifecycle};

/// `holdfast autostart`. One guest's failure does not keep the others from starting.
pub fn autostart(directory: &Path, operator: &dyn Operator) -> Result<()> {
    let hypervisor = open_hypervisor()?;
    let paths =
        configs_in(directory).with_context(|| format!("cannot read {}", directory.display()))?;
    // A name that two configs share is an error, which `create` reports.
    let present: HashSet<_> =
        Guest::all(&hypervisor)?.into_iter().map(|guest| guest.name).collect();
    durability::recover_default(operator);
    operator.last_failure(paths.iter().map(|path| {
        let config = lifecycle::load_config(path, &[], operator)?;
        if !present.contains(&config.name) {
            lifecycle::create(&config, Start::default(), operator)
                .with_context(|| format!("cannot start {}", path.display()))?;
            operator.tell(&format!("{}: started", config.name));
        }
        Ok(())
    }))
}

/// What a shell finds for `*.cfg`, so without editors' backups and hidden files.
fn configs_in(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(directory)? {
        let name = entry?.file_name();
        if name.as_encoded_bytes().ends_with(b".cfg") && !name.as_encoded_bytes().starts_with(b".")
        {
            paths.push(directory.join(name));
        }
    }
    paths.sort();
    Ok(paths)
}

/// `holdfast drain`. All guests end at once, and so do any that are created meanwhile.
pub fn drain(timeout: Duration, operator: &dyn Operator) -> Result<()> {
    // A host that was booted without Holdfast has nothing to lose, and must still power off.
    if fs::metadata(DEVICE).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
        return Ok(());
    }
    let hypervisor = &open_hypervisor()?;
    let start = Instant::now();
    let (mut seen, mut outcomes) = (HashSet::new(), Vec::new());
    loop {
        let mut guests = lifecycle::doom(hypervisor, None)?;
        guests.retain(|guest| seen.insert(guest.info.domain));
        if guests.is_empty() {
            break;
        }
        let left = timeout.saturating_sub(start.elapsed());
        thread::scope(|scope| {
            let threads = guests
                .iter()
                .map(|guest| scope.spawn(move || end(hypervisor, guest, left, operator)));
            let threads: Vec<_> = threads.collect();
            outcomes
                .extend(threads.into_iter().map(|it| it.join().expect("ending does not panic")));
        });
    }
    // What destroyed guests wrote outside a journal is still in dom0's page cache.
    rustix::fs::sync();
    operator.last_failure(outcomes)
}

fn end(
    hypervisor: &Hypervisor,
    guest: &Guest,
    timeout: Duration,
    operator: &dyn Operator,
) -> Result<()> {
    let start = Instant::now();
    let is_alive = || {
        let now = Guest::find(hypervisor, &guest.info.domain.to_string()).ok().flatten();
        now.is_some_and(|now| now.is_alive() && now.is_owned().unwrap_or(false))
    };
    if !timeout.is_zero() {
        // A supervisor that does not answer must not stretch the time limit.
        let name = guest.name.clone();
        thread::spawn(move || {
            let ask = |request| control::ask::<()>(&control::connect(&name)?, request);
            ask(Request::Unpause).and_then(|()| ask(Request::PowerButton))
        });
    }
    while start.elapsed() < timeout && is_alive() {
        thread::sleep(Duration::from_millis(100));
    }
    let how = if is_alive() { "destroyed" } else { "ended" };
    lifecycle::settle(hypervisor, guest, Request::Destroy, Journals::Replay)?;
    operator.tell(&format!("{}: {how}, and no journal is left", guest.name));
    Ok(())
}
