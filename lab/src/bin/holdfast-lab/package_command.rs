//! `scripts/package`.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use holdfast_lab::{Lab, process};

/// Builds the Debian packages holdfast, for the host, and holdfast-guest, and an ISO that boots to
/// a shell in dom0. It prints their paths.
#[derive(clap::Args)]
pub struct Flags {
    /// Where they go. It is made if it is missing
    #[arg(long, value_name = "DIR", default_value = "dist")]
    out: PathBuf,
}

pub fn run(Flags { out }: Flags) -> Result<u8> {
    process::catch_interrupts()?;
    // This also finds out, before the long builds, whether the directory can be written.
    let draft = fs::create_dir_all(&out).and_then(|()| tempfile::tempdir_in(&out));
    let draft = draft.with_context(|| format!("cannot write to {out:?}"))?;
    // A file appears under its name only once it is whole.
    let publish = |file: &Path| -> Result<()> {
        let path = out.join(file.file_name().context("no file name")?);
        fs::set_permissions(file, Permissions::from_mode(0o644))?;
        fs::rename(file, &path).with_context(|| format!("cannot write {path:?}"))?;
        Ok(writeln!(io::stdout(), "{}", path.display())?)
    };

    let lab = Lab::open()?;
    for build in [Lab::guest_deb, Lab::host_deb] {
        let deb = build(&lab)?;
        let copy = draft.path().join(deb.file_name().context("no file name")?);
        fs::copy(&deb, &copy).with_context(|| format!("cannot write to {out:?}"))?;
        publish(&copy)?;
    }
    let iso = draft.path().join(format!("holdfast-{}.iso", env!("CARGO_PKG_VERSION")));
    lab.write_iso(&iso)?;
    publish(&iso).map(|()| 0)
}
