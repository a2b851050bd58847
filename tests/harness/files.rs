//! A directory for `--files`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::TempDir;

/// Files that a guest or dom0 finds in `/files`.
pub struct Files(TempDir);

impl Default for Files {
    fn default() -> Self {
        // The name is one that breaks careless quoting, in a shell or for QEMU.
        Self(TempDir::with_prefix("a, 'b' $c:").unwrap())
    }
}

impl Files {
    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn file(self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> Self {
        let path = self.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
        self
    }

    pub fn executable(self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> Self {
        let files = self.file(&name, content);
        fs::set_permissions(files.path().join(name), Permissions::from_mode(0o755)).unwrap();
        files
    }

    /// Adds a program of this machine, to be run as `./NAME`, with the libraries that it needs.
    pub fn host_program(self, path: impl AsRef<Path>) -> Self {
        let path = path.as_ref();
        let copy = |files: Self, path: &Path| {
            let name = Path::new("lib").join(path.file_name().unwrap());
            files.executable(name, fs::read(path).unwrap())
        };
        let libraries = holdfast_lab::shared_libraries(path).unwrap();
        let files = libraries.iter().fold(copy(self, path), |files, library| copy(files, library));
        let wrapper = "#!/bin/sh\nLD_LIBRARY_PATH=/files/lib exec \"/files/lib/${0##*/}\" \"$@\"\n";
        files.executable(path.file_name().unwrap(), wrapper)
    }
}
