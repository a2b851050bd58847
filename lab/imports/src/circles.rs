//! Finds the files that import each other, directly or through others.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// For each file and each other file that it imports from, the names that it takes.
pub type Imports<'a> = BTreeMap<(&'a Path, &'a Path), BTreeSet<&'a str>>;

/// Describes each group of files that all reach one another, with the imports among them.
pub fn faults(imports: &Imports) -> Vec<String> {
    let reach: BTreeMap<_, _> =
        imports.keys().map(|&(file, _)| (file, reached_from(file, imports))).collect();
    let reaches =
        |from: &Path, to: &Path| reach.get(from).is_some_and(|reached| reached.contains(to));
    let mut groups = BTreeMap::new();
    for (&(file, other), names) in imports.iter().filter(|((file, other), _)| reaches(other, file))
    {
        let first_of_group = reach[file].iter().find(|member| reaches(member, file));
        let text = groups.entry(first_of_group).or_insert_with(|| {
            "these files import in a circle; move what they share to a file of its own:".to_owned()
        });
        let names = Vec::from_iter(names.iter().copied()).join(", ");
        *text += &format!("\n  {} -> {}: {names}", file.display(), other.display());
    }
    groups.into_values().collect()
}

fn reached_from<'a>(start: &'a Path, imports: &Imports<'a>) -> BTreeSet<&'a Path> {
    let (mut reached, mut pending) = (BTreeSet::new(), vec![start]);
    while let Some(file) = pending.pop() {
        let imported = imports.keys().filter(|(importer, _)| *importer == file);
        pending.extend(imported.map(|&(_, other)| other).filter(|other| reached.insert(*other)));
    }
    reached
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each import is two letters, which are files. So are those of each circle that is returned.
    fn circles(imports: &[&str]) -> Vec<Vec<String>> {
        let files = imports.iter().map(|pair| (Path::new(&pair[..1]), Path::new(&pair[1..])));
        let faults = faults(&files.map(|files| (files, ["X"].into())).collect());
        let letters = |line: &str| line.replace(|c: char| !c.is_ascii_lowercase(), "");
        faults.iter().map(|fault| fault.lines().skip(1).map(letters).collect()).collect()
    }

    #[test]
    fn two_ways_to_one_file_are_no_circle() {
        assert!(circles(&["ab", "ac", "bd", "cd"]).is_empty());
    }

    #[test]
    fn each_circle_is_told_once_with_only_its_own_imports() {
        let found = circles(&["ab", "bc", "cd", "db", "de", "ef", "fe", "fg"]);
        assert_eq!(found, [&["bc", "cd", "db"][..], &["ef", "fe"]]);
    }
}
