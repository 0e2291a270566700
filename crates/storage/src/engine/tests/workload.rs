//! Random interleaved transactions, and a model of what they must leave behind.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::{contents, names, new_tree, random_key, random_value};
use crate::engine::SYSTEM_FILE;
use crate::{Engine, FileId, FileKind, Result, Tree, Txn};

const WRITERS: usize = 3;

/// A key of a tree, or with an empty key a whole segment file.
type Item = (FileId, Vec<u8>);
type State = BTreeMap<Item, Vec<u8>>;
type Changes = BTreeMap<Item, Option<Vec<u8>>>;

pub(super) struct Workload {
    pub(super) rng: SmallRng,
    committed: State,
    /// The changes of a commit that returned an error.
    in_doubt: Changes,
    /// Purges that no commit has followed, which may be done in part.
    purges: Vec<(FileId, Vec<u8>, Vec<u8>)>,
    tree_files: Vec<FileId>,
    ids_seen: BTreeSet<FileId>,
}

fn apply(state: &mut State, changes: Changes) {
    for (item, value) in changes {
        match value {
            Some(value) => state.insert(item, value),
            None => state.remove(&item),
        };
    }
}

impl Workload {
    pub(super) fn new(seed: u64, engine: &Arc<Engine>) -> Self {
        let [first, second] = [(); 2].map(|()| new_tree(engine).unwrap().id());
        Self {
            rng: SmallRng::seed_from_u64(seed),
            committed: State::new(),
            in_doubt: Changes::new(),
            purges: Vec::new(),
            tree_files: vec![SYSTEM_FILE, first, second],
            ids_seen: BTreeSet::new(),
        }
    }

    /// Works for `steps` or until the first error. Then `end` runs, with transactions still open.
    pub(super) fn run(
        &mut self,
        engine: &Arc<Engine>,
        steps: u32,
        end: impl FnOnce(),
    ) -> Result<()> {
        let trees = self.trees(engine)?;
        let mut open: [Option<(Txn, Changes)>; WRITERS] = Default::default();
        let outcome = (0..steps).try_for_each(|_| self.step(engine, &trees, &mut open));
        end();
        outcome
    }

    /// Whether the database holds exactly what was committed, give or take a commit in doubt.
    pub(super) fn matches(&mut self, engine: &Arc<Engine>) -> Result<bool> {
        let mut found = State::new();
        for tree in self.trees(engine)? {
            let entries = contents(&tree)?.into_iter();
            found.extend(entries.map(|(key, value)| ((tree.id(), key), value)));
        }
        for id in engine.owned_files() {
            if !self.tree_files.contains(&id) {
                let mut bytes = vec![0; 8];
                engine.file(id)?.open()?.read_at(0, &mut bytes)?;
                found.insert((id, Vec::new()), bytes);
            }
        }
        let mut with_doubt = self.committed.clone();
        apply(&mut with_doubt, self.in_doubt.clone());
        let is_purged = |(file, key): &Item| {
            let mut purges = self.purges.iter();
            purges.any(|(tree, from, to)| tree == file && (from..to).contains(&key))
        };
        let agrees = |model: &State| {
            let kept = |(item, _): &(&Item, _)| !is_purged(item);
            model.iter().filter(kept).eq(found.iter().filter(kept))
        };
        let matches = agrees(&self.committed) || agrees(&with_doubt);
        if matches {
            self.committed = found;
            self.in_doubt.clear();
            self.purges.clear();
        }
        Ok(matches)
    }

    /// Everything that the engine's own checks find, and any file that nothing owns.
    pub(super) fn problems(&self, engine: &Arc<Engine>) -> Vec<String> {
        let mut errors = engine.verify_files();
        errors.extend(self.trees(engine).unwrap().iter().flat_map(Tree::verify));
        let mut problems: Vec<_> = errors.iter().map(ToString::to_string).collect();
        let files = ["pages-", "segment-"].map(|prefix| names(&**engine.disk(), prefix));
        if files.concat().len() != engine.owned_files().len() + 1 {
            problems.push(format!("not all of {files:?} are owned"));
        }
        problems
    }

    fn trees(&self, engine: &Engine) -> Result<Vec<Tree>> {
        let tree = |id: &FileId| match *id {
            SYSTEM_FILE => Ok(engine.system_tree()),
            id => engine.tree(id),
        };
        self.tree_files.iter().map(tree).collect()
    }

    fn step(
        &mut self,
        engine: &Arc<Engine>,
        trees: &[Tree],
        open: &mut [Option<(Txn, Changes)>; WRITERS],
    ) -> Result<()> {
        let choice = self.rng.random_range(0..200);
        let tree = &trees[self.rng.random_range(0..trees.len())];
        if choice == 0 || (choice < 20 && engine.wants_checkpoint()) {
            return engine.checkpoint();
        }
        if choice == 1 {
            return self.purge(tree, open);
        }
        let writer = self.rng.random_range(0..WRITERS);
        let (mut txn, mut changes) = match open[writer].take() {
            Some(open) => open,
            None => (engine.begin()?, Changes::new()),
        };
        // The first writer's transactions are long, and span checkpoints.
        let may_end = writer > 0 || self.rng.random_ratio(1, 8);
        let outcome = match choice {
            2..22 if may_end => return self.commit(txn, changes),
            22..28 if may_end => return txn.rollback(),
            28..32 if writer == 1 => self.change_files(engine, &mut txn, &mut changes),
            _ => self.change_key(tree, writer, &mut txn, &mut changes),
        };
        open[writer] = Some((txn, changes));
        outcome
    }

    fn commit(&mut self, txn: Txn, changes: Changes) -> Result<()> {
        self.in_doubt = changes;
        txn.commit()?;
        if !self.in_doubt.is_empty() {
            self.purges.clear();
        }
        apply(&mut self.committed, std::mem::take(&mut self.in_doubt));
        Ok(())
    }

    fn purge(&mut self, tree: &Tree, open: &mut [Option<(Txn, Changes)>]) -> Result<()> {
        let mut ends = [(); 2].map(|()| random_key(&mut self.rng, 60));
        ends.sort();
        let [from, to] = ends;
        let in_range = |(file, key): &Item| *file == tree.id() && (&from..&to).contains(&key);
        for slot in open {
            if let Some((txn, _)) = slot.take_if(|(_, changes)| changes.keys().any(in_range)) {
                txn.rollback()?;
            }
        }
        self.committed.retain(|item, _| !in_range(item));
        self.purges.push((tree.id(), from.clone(), to.clone()));
        tree.purge(&from, &to, &mut |_, _| Ok(None))
    }

    fn change_key(
        &mut self,
        tree: &Tree,
        writer: usize,
        txn: &mut Txn,
        changes: &mut Changes,
    ) -> Result<()> {
        // Writers share leaves, but no key.
        let mut key = random_key(&mut self.rng, 20);
        let last = key.last_mut().unwrap();
        *last = *last * WRITERS as u8 + writer as u8;
        let item = (tree.id(), key.clone());
        let committed = self.committed.get(&item).cloned();
        let old = changes.get(&item).cloned().unwrap_or(committed);
        let new = self
            .rng
            .random_ratio(2, 3)
            .then(|| random_value(&mut self.rng));
        let replaced = match &new {
            Some(value) => txn.put(tree, &key, value)?,
            None => txn.delete(tree, &key)?,
        };
        assert!(replaced == old, "a change returned the wrong old value");
        if new.is_some() || old.is_some() {
            changes.insert(item, new);
        }
        Ok(())
    }

    fn change_files(
        &mut self,
        engine: &Engine,
        txn: &mut Txn,
        changes: &mut Changes,
    ) -> Result<()> {
        let mut files = self.committed.keys();
        let oldest = files.find(|item| item.1.is_empty() && !changes.contains_key(item));
        if let Some(item) = oldest.filter(|_| self.rng.random()) {
            txn.release(item.0)?;
            changes.insert(item.clone(), None);
            return Ok(());
        }
        let file = engine.create_file(FileKind::Segment)?;
        let (id, bytes) = (file.id(), self.rng.random::<[u8; 8]>());
        assert!(self.ids_seen.insert(id), "{id:?} was used before");
        file.file().write_at(0, &bytes)?;
        txn.adopt(vec![file])?;
        changes.insert((id, Vec::new()), Some(bytes.to_vec()));
        Ok(())
    }
}
