//! The product's kernel modules and the lab's, which `linux/build` makes.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::{Kernel, Lab, process, progress};

/// The modules that only tests and benchmarks load.
const LAB_MODULES: [&str; 2] = ["lab/modules/bench", "lab/modules/fault"];

impl Lab {
    /// Returns a directory of the modules, with what the compiler said in the file `warnings`.
    pub fn modules(&self, kernel: &Kernel) -> Result<PathBuf> {
        let inputs = [["linux", "guest-abi/include"], LAB_MODULES].concat();
        let key = self.sources.key(&inputs).with(&kernel.version);
        self.cache.entry("modules", key, |draft| {
            let bench = self.workbench("modules")?;
            progress("building the kernel modules");
            // make repeats no warning about a file that it does not compile again, so the objects
            // are kept only after a build that had none.
            let (out, clean) = (bench.build.join("out"), bench.build.join("clean"));
            if out.exists() && fs::read(&clean).ok().as_deref() != Some(kernel.version.as_bytes()) {
                fs::remove_dir_all(&out)?;
            }
            let mut build = Command::new(bench.sources.join("linux/build"));
            build.arg(kernel.source()).arg(kernel.headers()).arg(&out);
            build.args(LAB_MODULES.map(|directory| bench.sources.join(directory)));
            let built = process::capture(&mut build)?;
            let warned = built.stderr.to_lowercase().contains("warning:");
            fs::write(&clean, if warned { "" } else { &kernel.version })?;
            anyhow::ensure!(built.status.success(), "linux/build failed:\n{}", built.stderr);
            fs::write(draft.join("warnings"), built.stderr)?;

            for entry in fs::read_dir(&out)? {
                let entry = entry?;
                if entry.path().extension().is_some_and(|it| it == "ko") {
                    fs::rename(entry.path(), draft.join(entry.file_name()))?;
                }
            }
            Ok(())
        })
    }
}
