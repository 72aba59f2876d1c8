//! A plain tree that answers DL/I calls by listing all its segments and filtering them.
//!
//! It shares nothing with the engine but the definitions. A deleted node stays as a marker, so
//! that a position on it still has a place.

use std::cmp::Ordering;

use downey_config::{Dbd, InsertRule};

#[derive(Clone)]
pub struct Node {
    pub kind: usize,
    pub parent: Option<usize>,
    pub data: Vec<u8>,
    pub deleted: bool,
    children: Vec<usize>,
}

#[derive(Clone)]
pub struct Tree {
    pub dbd: Dbd,
    pub nodes: Vec<Node>,
    roots: Vec<usize>,
}

/// A field's index, an operator and a value.
pub type Condition = (usize, &'static str, Vec<u8>);

pub struct Ssa {
    pub kind: usize,
    /// Alternatives, each a list of conditions that must all hold.
    pub groups: Vec<Vec<Condition>>,
    pub last: bool,
    pub path: bool,
}

impl Tree {
    pub fn new(dbd: Dbd) -> Self {
        Self { dbd, nodes: Vec::new(), roots: Vec::new() }
    }

    /// Every node, deleted or not, as a PCB that is sensitive to `kinds` reads them.
    pub fn listing(&self, kinds: &[usize]) -> Vec<usize> {
        let mut listing = Vec::new();
        let mut pending: Vec<usize> = self.roots.iter().rev().copied().collect();
        while let Some(node) = pending.pop() {
            listing.push(node);
            for &kind in kinds.iter().rev() {
                let children = self.nodes[node].children.iter().rev();
                pending.extend(children.filter(|&&child| self.nodes[child].kind == kind));
            }
        }
        listing
    }

    /// The nodes from a root down to `node`.
    pub fn path(&self, node: usize) -> Vec<usize> {
        let mut path = self.nodes[node].parent.map_or(Vec::new(), |parent| self.path(parent));
        path.push(node);
        path
    }

    pub fn key<'a>(&self, kind: usize, data: &'a [u8]) -> &'a [u8] {
        self.dbd.segments[kind].key.map_or(&[], |key| self.field(kind, key.field, data))
    }

    pub fn concatenated_key(&self, node: usize) -> Vec<u8> {
        let nodes = self.path(node).into_iter().map(|node| &self.nodes[node]);
        nodes.flat_map(|node| self.key(node.kind, &node.data).to_vec()).collect()
    }

    /// Whether `node` ends a path that satisfies `ssas`, which have one for each level.
    pub fn satisfies(&self, node: usize, ssas: &[Ssa]) -> bool {
        let path = self.path(node);
        let is_last = |node: usize, ssa: &Ssa| {
            let siblings = self.siblings(self.nodes[node].parent);
            siblings.iter().rfind(|&&twin| self.passes(twin, ssa)) == Some(&node)
        };
        let mut levels = path.iter().zip(ssas);
        path.len() == ssas.len()
            && levels
                .all(|(&node, ssa)| self.passes(node, ssa) && (!ssa.last || is_last(node, ssa)))
    }

    /// The new node, or else the one that has its unique key. `current` is the path of position.
    pub fn insert(
        &mut self,
        parent: Option<usize>,
        kind: usize,
        data: &[u8],
        current: &[usize],
    ) -> Result<usize, usize> {
        let segment = &self.dbd.segments[kind];
        let siblings = self.siblings(parent);
        let order = |&node: &usize| {
            let node = &self.nodes[node];
            (node.kind, self.key(node.kind, &node.data)).cmp(&(kind, self.key(kind, data)))
        };
        let first = siblings.partition_point(|node| order(node).is_lt());
        let last = siblings.partition_point(|node| order(node).is_le());
        let equal = &siblings[first..last];
        if segment.key.is_some_and(|key| key.unique)
            && let Some(&twin) = equal.iter().find(|&&twin| !self.nodes[twin].deleted)
        {
            return Err(twin);
        }
        let here = equal.iter().position(|twin| current.contains(twin));
        let at = match segment.insert_rule {
            InsertRule::First => first,
            InsertRule::Last => last,
            InsertRule::Here => first + here.unwrap_or(0),
        };
        let node = self.nodes.len();
        let data = data.to_vec();
        self.nodes.push(Node { kind, parent, data, deleted: false, children: Vec::new() });
        match parent {
            Some(parent) => self.nodes[parent].children.insert(at, node),
            None => self.roots.insert(at, node),
        }
        Ok(node)
    }

    pub fn delete(&mut self, node: usize) {
        self.nodes[node].deleted = true;
        for child in self.nodes[node].children.clone() {
            self.delete(child);
        }
    }

    fn siblings(&self, parent: Option<usize>) -> &[usize] {
        parent.map_or(&self.roots, |parent| &self.nodes[parent].children)
    }

    fn field<'a>(&self, kind: usize, field: usize, data: &'a [u8]) -> &'a [u8] {
        let field = &self.dbd.segments[kind].fields[field];
        &data[field.offset..][..field.bytes]
    }

    fn passes(&self, node: usize, ssa: &Ssa) -> bool {
        let node = &self.nodes[node];
        let holds = |(field, operator, value): &Condition| {
            match self.field(node.kind, *field, &node.data).cmp(value) {
                Ordering::Less => ["LT", "LE", "NE"],
                Ordering::Equal => ["EQ", "LE", "GE"],
                Ordering::Greater => ["GT", "GE", "NE"],
            }
            .contains(operator)
        };
        !node.deleted
            && node.kind == ssa.kind
            && (ssa.groups.is_empty() || ssa.groups.iter().any(|group| group.iter().all(holds)))
    }
}
