//! A seeded history of operations on a tree, and which moment of it another tree shows.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use rustix::fs::FileType;

use crate::choice::Choice;
use crate::ground::Ground;
use crate::inode::Inode;
use crate::menu::{Kind, MENU, Subject};
use crate::operation::{Action, Operation};
use crate::tree::{Tree, UNLINKED, is_below};

const MOST_INODES: usize = 20;

/// The history, and the tree as it is at its present step.
pub struct History {
    pub(crate) random: fastrand::Rng,
    pub(crate) ground: Ground,
    pub(crate) tree: Tree,
    /// How many operations have been chosen.
    pub(crate) steps: u64,
    /// Whether [`UNLINKED`] is from `O_TMPFILE`, and has never had a name.
    pub(crate) may_link_unlinked: bool,
    last_path: String,
    names_made: u64,
    done: BTreeMap<&'static str, u64>,
}

impl History {
    pub fn new(seed: u64) -> Self {
        Self::on(Ground::USUAL, seed)
    }

    pub fn on(ground: Ground, seed: u64) -> Self {
        Self {
            random: fastrand::Rng::with_seed(seed),
            ground,
            tree: Tree::default(),
            steps: 0,
            may_link_unlinked: false,
            last_path: String::new(),
            names_made: 0,
            done: BTreeMap::new(),
        }
    }

    /// How many operations of each kind have been applied.
    pub fn done(&self) -> &BTreeMap<&'static str, u64> {
        &self.done
    }

    /// Takes steps that no full disk refuses.
    #[must_use]
    pub fn after(mut self, steps: u64) -> Self {
        for _ in 0..steps {
            let operation = self.choose();
            self.apply(&operation);
        }
        self
    }

    pub(crate) fn pick(&mut self, wanted: impl Fn(&Tree, &str) -> bool) -> Option<String> {
        let paths: Vec<_> = self.tree.names.keys().filter(|it| wanted(&self.tree, it)).collect();
        self.random.choice(paths).cloned()
    }

    /// A path that is not in use, and not below `moving`.
    pub(crate) fn new_path(&mut self, moving: &str, padding: usize) -> String {
        let parent = self.pick(|tree, it| {
            tree.inode(it).is(FileType::Directory) && it != moving && !is_below(it, moving)
        });
        let parent = parent.filter(|_| self.random.bool()).map(|it| it + "/").unwrap_or_default();
        self.names_made += 1;
        format!("{parent}n{}{}", self.names_made, "_".repeat(padding))
    }

    fn choose_kind(&mut self, creates: bool) -> &'static Kind {
        let suits =
            |it: &&Kind| self.ground.has(it.needs) && (it.subject == Subject::New) == creates;
        let mut lot =
            self.random.usize(..MENU.iter().filter(suits).map(|it| it.weight).sum::<usize>());
        let is_drawn = |kind: &&Kind| lot.checked_sub(kind.weight).map(|rest| lot = rest).is_none();
        MENU.iter().filter(suits).find(is_drawn).expect("the lot is below the sum")
    }

    /// Often the last path again: some faults take several operations within one commit.
    fn choose_path(&mut self, subject: Subject) -> Option<String> {
        let last = &self.last_path;
        if subject == Subject::New {
            Some(self.new_path(UNLINKED, 0))
        } else if self.tree.names.contains_key(last)
            && subject.includes(&self.tree, last)
            && self.random.bool()
        {
            Some(last.clone())
        } else {
            self.pick(|tree, it| subject.includes(tree, it))
        }
    }

    /// Chooses the next operation, without applying it.
    pub(crate) fn choose(&mut self) -> Operation {
        self.steps += 1;
        let missing = MOST_INODES.saturating_sub(self.tree.inodes.len());
        let creates = self.random.usize(..3 * MOST_INODES) < missing;
        loop {
            let kind = self.choose_kind(creates || self.tree.names.is_empty());
            let Some(path) = self.choose_path(kind.subject) else { continue };
            if let Some(action) = (kind.choose)(&mut Choice { history: self, path: &path }) {
                self.last_path.clone_from(&path);
                return Operation { kind: kind.name, path, action };
            }
        }
    }

    pub(crate) fn apply(&mut self, operation: &Operation) {
        operation.apply(&mut self.tree);
        *self.done.entry(operation.kind).or_default() += 1;
        match operation.action {
            Action::MakeTemporary => self.may_link_unlinked = true,
            Action::UnlinkWhileOpen => self.may_link_unlinked = false,
            Action::Link(_) if operation.path == UNLINKED => self.may_link_unlinked = false,
            _ => {}
        }
    }

    /// Goes to the first number of steps in `window` after which the tree is as `found`, or is on its
    /// way through the next step. If there is none, says what is wrong at the window's first steps.
    ///
    /// `refused` has the steps, from 1, that a full disk refused. It is `None` if the disk had room.
    pub fn find(
        &mut self,
        found: &Tree,
        window: RangeInclusive<u64>,
        refused: Option<&BTreeSet<u64>>,
    ) -> Result<u64, String> {
        let mut complaints = String::new();
        for steps in 0..=*window.end() {
            let next = self.choose();
            let is_midway = |number, inode: &Inode| {
                self.tree.names.get(&next.path) == Some(&number)
                    && next.may_leave(&self.tree.inodes[&number], inode, refused.is_some())
            };
            if window.contains(&steps) {
                let Some(complaint) = self.tree.difference(found, is_midway) else {
                    return Ok(steps);
                };
                if steps - window.start() < 8 {
                    complaints += &format!("after {steps} steps, {complaint}; next is {next:?}\n");
                }
            }
            let was_refused = refused.is_some_and(|it| it.contains(&(steps + 1)));
            if let Some(done) = if was_refused { next.substitute() } else { Some(next) } {
                self.apply(&done);
            }
        }
        Err(complaints)
    }
}

#[cfg(test)]
mod tests {
    use rustix::fs::IFlags;

    use super::*;
    use crate::inode::FIRST_SET_TIME;
    use crate::menu;

    const STEPS: u64 = 300;

    /// The tree of seed 1, as a disk would hold it.
    fn tree() -> Tree {
        let mut tree = History::new(1).after(STEPS).tree;
        tree.remove(UNLINKED);
        tree
    }

    fn is_found(tree: &Tree, window: RangeInclusive<u64>) -> bool {
        History::new(1).find(tree, window, None).is_ok()
    }

    #[test]
    fn every_kind_of_operation_is_chosen() {
        let ground = Ground::USUAL.and(Ground::WELL);
        let histories = (0..30).map(|seed| History::on(ground, seed).after(150));
        let done: BTreeSet<_> = histories.flat_map(|it| it.done.into_keys()).collect();
        assert_eq!(done, menu::names(ground).collect());
        assert_eq!(done.len(), MENU.len());
    }

    #[test]
    fn a_tree_that_lacks_a_synced_step_is_not_found() {
        assert!(is_found(&tree(), STEPS..=STEPS));
        assert!(!is_found(&tree(), STEPS + 10..=STEPS + 100));
    }

    #[test]
    fn no_damage_to_any_inode_passes() {
        let damages: [fn(&mut Inode); 9] = [
            |inode| inode.content.push(0xa5),
            |inode| inode.content.insert(0, 0xa5),
            |inode| inode.found_attribute("user.a", vec![0xa5]),
            |inode| inode.status.kind = FileType::Unknown,
            |inode| inode.status.mode ^= 0o100,
            |inode| inode.status.owner.1 += 1,
            |inode| inode.status.device.1 += 1,
            |inode| inode.status.modified = Some(FIRST_SET_TIME),
            |inode| inode.status.toggled ^= IFlags::NODUMP,
        ];
        let whole = tree();
        for (path, (index, damage)) in whole.names.keys().zip(damages.iter().enumerate().cycle()) {
            let mut tree = whole.clone();
            damage(tree.inode_mut(path));
            assert!(!is_found(&tree, STEPS..=STEPS), "damage {index} to {path}");
        }
        assert!(whole.names.len() >= damages.len());
    }

    #[test]
    fn no_damage_to_the_names_passes() {
        let long_name = |tree: &Tree| {
            let links = |number| tree.names.values().filter(|it| *it == number).count();
            tree.names.iter().find(|(_, number)| links(*number) > 1).unwrap().0.clone()
        };
        let damages: [&dyn Fn(&mut Tree); 3] = [
            &|tree| tree.create("extra", Inode::new(FileType::RegularFile, 0)),
            &|tree| tree.remove(&long_name(tree)),
            &|tree| {
                let path = long_name(tree);
                tree.inodes.insert(u64::MAX, tree.inode(&path).clone());
                tree.names.insert(path, u64::MAX);
            },
        ];
        for (index, damage) in damages.iter().enumerate() {
            let mut tree = tree();
            damage(&mut tree);
            assert!(!is_found(&tree, STEPS..=STEPS), "damage {index}");
        }
    }
}
