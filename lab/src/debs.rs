//! The Debian packages. Each is a tree under `packaging/`, laid out as it is installed, to which
//! this adds what is built and the sources that DKMS builds.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::cache::Key;
use crate::{Lab, process, progress};

const VERSION: &str = env!("CARGO_PKG_VERSION");

const COMPLETIONS: &[(&str, &str)] = &[
    ("bash", "usr/share/bash-completion/completions/holdfast"),
    ("fish", "usr/share/fish/vendor_completions.d/holdfast.fish"),
    ("zsh", "usr/share/zsh/vendor-completions/_holdfast"),
];

impl Lab {
    /// Builds `holdfast`, and returns its file in the cache.
    pub fn host_deb(&self) -> Result<PathBuf> {
        let sources = ["guest-abi/include", "linux/dom0", "linux/include"];
        let mut deb = Deb::start(self, "holdfast", "packaging/host", &sources)?;
        let command = self.installable_command()?;
        deb.add("usr/bin/holdfast", fs::read(&command)?);
        deb.add("boot/holdfast-hypervisor", fs::read(self.hypervisor()?)?);
        deb.directories.push("etc/holdfast/auto");

        for (path, content) in self.files() {
            if let Ok(page) = path.strip_prefix("docs") {
                deb.add(Path::new("usr/share/doc/holdfast").join(page), content);
            }
        }
        for (shell, path) in COMPLETIONS {
            deb.add(path, process::output(Command::new(&command).args(["completions", shell]))?);
        }
        let pages = self.scratch()?;
        process::output(Command::new(&command).arg("manual").arg(pages.path()))?;
        process::output(Command::new("gzip").arg("-9nr").arg(pages.path()))?;
        for page in fs::read_dir(pages.path())? {
            let page = page?;
            deb.add(Path::new("usr/share/man/man1").join(page.file_name()), fs::read(page.path())?);
        }
        deb.finish()
    }

    /// Builds `holdfast-guest`, and returns its file in the cache.
    pub fn guest_deb(&self) -> Result<PathBuf> {
        let sources = ["guest-abi/include", "linux/build", "linux/guest"];
        Deb::start(self, "holdfast-guest", "packaging/guest", &sources)?.finish()
    }
}

/// A package's content.
struct Deb<'a> {
    lab: &'a Lab,
    name: &'a str,
    files: BTreeMap<PathBuf, Vec<u8>>,
    /// Those that hold no file.
    directories: Vec<&'a str>,
}

impl<'a> Deb<'a> {
    /// Starts with the files under `tree`, and these sources for DKMS.
    fn start(lab: &'a Lab, name: &'a str, tree: &str, sources: &[&str]) -> Result<Self> {
        let glibc = process::output(Command::new("getconf").arg("GNU_LIBC_VERSION"))?;
        let glibc = glibc.split_whitespace().last().context("glibc has no version")?;
        let fill_in = |text: &str| text.replace("@VERSION@", VERSION).replace("@GLIBC@", glibc);
        let dkms = PathBuf::from(format!("usr/src/{name}-{VERSION}"));

        let mut deb = Self { lab, name, files: BTreeMap::new(), directories: Vec::new() };
        for (path, content) in lab.files() {
            if let Ok(path) = path.strip_prefix(tree) {
                deb.add(fill_in(&path.to_string_lossy()), fill_in(str::from_utf8(content)?));
            } else if sources.iter().any(|source| path.starts_with(source)) {
                deb.add(dkms.join(path), content);
            }
        }
        let copyright = ["packaging/copyright", "LICENSE-MIT"].map(|name| lab.sources.file(name));
        let copyright = copyright.into_iter().collect::<Result<Vec<_>>>()?;
        deb.add(format!("usr/share/doc/{name}/copyright"), copyright.join(&b'\n'));
        Ok(deb)
    }

    fn add(&mut self, path: impl AsRef<OsStr>, content: impl Into<Vec<u8>>) {
        self.files.insert(path.as_ref().into(), content.into());
    }

    /// Adds what dpkg needs to know of the files.
    fn describe(&mut self) -> Result<()> {
        let settings = self.files.keys().filter(|path| path.starts_with("etc"));
        let settings: String = settings.map(|path| format!("/{}\n", path.display())).collect();
        if !settings.is_empty() {
            self.add("DEBIAN/conffiles", settings);
        }
        let kib: usize = self.files.values().map(|content| content.len().div_ceil(1024)).sum();
        let control = self.files.get_mut(Path::new("DEBIAN/control")).context("no control file")?;
        control.extend(format!("Installed-Size: {kib}\n").bytes());
        Ok(())
    }

    fn lay_out(&self, root: &Path) -> Result<()> {
        for directory in &self.directories {
            fs::create_dir_all(root.join(directory))?;
        }
        for (name, content) in &self.files {
            let path = root.join(name);
            fs::create_dir_all(path.parent().unwrap_or(root))?;
            fs::write(&path, content)?;
            let runs = content.starts_with(b"#!") || name.starts_with("usr/bin");
            fs::set_permissions(path, Permissions::from_mode(if runs { 0o755 } else { 0o644 }))?;
        }
        let installed = self.files.keys().filter(|path| !path.starts_with("DEBIAN"));
        let sums = process::output(Command::new("md5sum").args(installed).current_dir(root))?;
        fs::write(root.join("DEBIAN/md5sums"), sums)?;
        // Whatever the user's umask is.
        process::output(Command::new("chmod").args(["-R", "a-s,go=rX"]).arg(root)).map(drop)
    }

    fn finish(mut self) -> Result<PathBuf> {
        self.describe()?;
        let key = self.files.iter().fold(self.lab.sources.key(&["lab/src/debs.rs"]), with_file);
        let file = format!("{}_{VERSION}_amd64.deb", self.name);
        let entry = self.lab.cache.entry(&format!("{}-deb", self.name), key, |draft| {
            progress(format_args!("building {file}"));
            let root = self.lab.scratch()?;
            self.lay_out(root.path())?;
            let mut dpkg = Command::new("dpkg-deb");
            dpkg.args(["--root-owner-group", "--build"]).arg(root.path()).arg(draft.join(&file));
            process::output(&mut dpkg).map(drop)
        })?;
        Ok(entry.join(file))
    }
}

fn with_file(key: Key, (path, content): (&PathBuf, &Vec<u8>)) -> Key {
    key.with(path.as_os_str().as_encoded_bytes()).with(content)
}
