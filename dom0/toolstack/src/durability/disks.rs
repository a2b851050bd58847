//! Whether a disk can be made whole from the log at hand, and what the operator can do if not.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use holdfast_log::recovery::{self, Error, Refusal, Replay};
use holdfast_log::{FileSystem, Log, Medium, Stream};
use holdfast_storage::{Claim, open_again};

use super::place::exists;

pub fn cannot_recover(disk: &Path) -> String {
    format!("cannot recover disk {} from the log", disk.display())
}

/// Carries a replay out, and returns a line that tells of it.
pub fn run(replay: &Replay, log: &mut dyn Log, file: &File, is_complete: bool) -> Result<String> {
    let marked_clean = replay.run(log, Arc::new(open_again(file)?), is_complete)?;
    let state = if marked_clean { "marked clean" } else { "not marked clean" };
    Ok(format!("replayed {} blocks from the log; {state}", replay.blocks()))
}

/// `path` as one word of a shell's command.
fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-+:@".contains(c)) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

fn recover_command(log: &Path, disk: &Path) -> String {
    format!("holdfast recover --log {} --disk {}", quoted(log), quoted(disk))
}

fn how_to_give_up(log: &Path, disk: &Path) -> String {
    let command = recover_command(log, disk);
    format!("To give the commits up, run `{command} --discard`, and then e2fsck")
}

fn describe_log(log: &Path) -> String {
    let state = match log.exists() {
        false => "does not exist",
        true if !exists(log) => "is blank",
        true => "does not have them",
    };
    format!("log {} {state}", log.display())
}

/// Adds the remedies to the reason why `disk` cannot be recovered from `log`.
pub fn refusal(error: Error, log: &Path, disk: &Path) -> anyhow::Error {
    let remedy = match (&error, error.refusal()) {
        (_, Some(Refusal::Elsewhere(its_log))) => format!(
            ", and {}. To recover them, bring that log here and run `{}`",
            describe_log(log),
            recover_command(its_log, disk)
        ),
        (Error::AnotherDisk(_) | Error::ChangedSince(_), _) | (_, Some(Refusal::OlderDisk(_))) => {
            ". To recover the commits, name the right disk with `recover --disk`".into()
        }
        (_, Some(Refusal::OlderLog(_))) => {
            ". To recover them, name the right log with `recover --log`".into()
        }
        (_, Some(Refusal::Copy(_))) => ". For a whole copy, freeze or stop the guest first".into(),
        _ => return anyhow!(error).context(cannot_recover(disk)),
    };
    anyhow!("{error}{remedy}. {}", how_to_give_up(log, disk)).context(cannot_recover(disk))
}

/// A stream need not mark its disk, and then being in use is the only sign of it.
fn may_have_been_logged(found: &FileSystem) -> bool {
    found.looks_mounted() && !found.is_given_up()
}

/// The disk at another path, if that is not `claim`'s own.
pub fn peek(path: &Path, claim: &Claim) -> Option<Box<dyn Medium>> {
    Claim::new(path, false).ok().filter(|other| !other.conflicts_with(claim))?;
    Some(Box::new(File::open(path).ok()?))
}

/// What the log holds for a disk that is locked.
pub fn replays(log: &mut dyn Log, claim: &Claim, file: &File) -> Result<Vec<Replay>, Error> {
    Ok(recovery::find(log, &claim.path, file, |path| peek(path, claim))?.replays)
}

/// What is to be done before a guest may have a disk.
pub struct Plan {
    pub replays: Vec<Replay>,
    pub warnings: Vec<String>,
}

/// Refuses a disk that may lack commits which the log does not bring. `log` is what is at
/// `log_path`, unless that is missing or blank. Writes nothing.
pub fn plan(
    log: Option<&mut dyn Log>,
    log_path: &Path,
    claim: &Claim,
    file: &File,
    is_logged: bool,
) -> Result<Plan> {
    let (disk, has_log) = (claim.path.display(), log.is_some());
    let examine = || {
        let (mut found, streams): (_, Vec<Stream>) = match log {
            Some(log) => (replays(log, claim, file)?, log.survey()?.streams),
            None => Default::default(),
        };
        recovery::check_complete(file, &streams, &found)?;
        let file_systems = FileSystem::all_on(file)?;
        if claim.read_only && file_systems.iter().all(FileSystem::is_clean) {
            found.retain(|it| it.blocks() > 0);
        }
        Ok((found, file_systems))
    };
    let (replays, mut file_systems) = examine().map_err(|it| refusal(it, log_path, &claim.path))?;
    ensure!(
        replays.is_empty() || !claim.read_only,
        "disk {disk} is read-only, and the log has commits for it; run `{}` first",
        recover_command(log_path, &claim.path)
    );

    file_systems.retain(|found| !replays.iter().any(|it| it.stream.label.offset == found.offset));
    ensure!(
        has_log || !is_logged || !file_systems.iter().any(may_have_been_logged),
        "disk {disk} was never unmounted, and {}. If another log has its commits, recover them \
         with `holdfast recover --log LOG --disk {}`. {}",
        describe_log(log_path),
        quoted(&claim.path),
        how_to_give_up(log_path, &claim.path)
    );
    let warn = |found: &FileSystem| {
        let offset = found.offset;
        let place = if offset == 0 { String::new() } else { format!(" at offset {offset}") };
        match found.log() {
            Some(log) => Some(format!(
                "disk {disk}{place} is clean, but was never recovered from log {}; any commits \
                 that it lacks are given up",
                log.display()
            )),
            None => (!found.is_clean()).then(|| {
                format!(
                    "disk {disk}{place} is not clean, and needs fsck; it may have lost commits, \
                     as at the level `memory` when the host fails"
                )
            }),
        }
    };
    Ok(Plan { replays, warnings: file_systems.iter().filter_map(warn).collect() })
}

/// Removes the chosen marks from a disk that is locked, and says whether there were any.
pub fn unmark(claim: &Claim, file: &File, is_chosen: impl Fn(&FileSystem) -> bool) -> Result<bool> {
    let unmark = || {
        let mut marked = FileSystem::all_on(file)?;
        marked.retain(|it| it.has_mark() && is_chosen(it));
        marked.iter().try_for_each(|it| it.unmark(Arc::new(open_again(file)?)))?;
        anyhow::Ok(!marked.is_empty())
    };
    unmark().with_context(|| format!("cannot remove the mark from disk {}", claim.path.display()))
}

/// Notes on a locked disk that it may start without a log, and says whether that was in doubt.
pub fn give_up(file: &File) -> Result<bool> {
    let mut doubted = FileSystem::all_on(file)?;
    doubted.retain(|it| it.log().is_some() || may_have_been_logged(it));
    doubted.iter().try_for_each(|it| it.give_up(Arc::new(open_again(file)?)))?;
    Ok(!doubted.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_in_a_suggested_command_stays_one_word() {
        let command = recover_command("/dev/vg/log".as_ref(), "/a 'b' $(c)".as_ref());
        assert_eq!(command, r"holdfast recover --log /dev/vg/log --disk '/a '\''b'\'' $(c)'");
    }
}
