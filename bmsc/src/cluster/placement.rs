//! Which node is to have a group. Every node works this out alike, so none has to lead.

use std::collections::BTreeMap;

/// How many groups each node has, of those that take any.
#[derive(Debug, Clone)]
pub(super) struct Loads<'a>(pub(super) BTreeMap<&'a str, usize>);

impl<'a> Loads<'a> {
    /// Counts one more group for the node that has the fewest.
    pub(super) fn place(&mut self) -> Option<&'a str> {
        let (node, load) = self.0.iter_mut().min_by_key(|(_, load)| **load)?;
        *load += 1;
        Some(node)
    }

    /// Where `node` is to hand groups, one for each, so that no two nodes differ by more than one.
    pub(super) fn surplus_of(mut self, node: &str) -> Vec<&'a str> {
        let mut targets = Vec::new();
        while let Some(least) = self.0.values().min().copied()
            && let Some((&fullest, load)) = self.0.iter_mut().max_by_key(|(_, load)| **load)
            && *load > least + 1
        {
            *load -= 1;
            targets.extend(self.place().filter(|_| fullest == node));
        }
        targets
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_node_giving_up_its_own_surplus_evens_any_loads_out() {
        for seed in 0..200_usize {
            let names = &["a", "b", "c", "d", "e"][..1 + seed % 5];
            let before = Loads(
                names.iter().zip(1..).map(|(&name, n)| (name, seed * n * n * 7919 % 301)).collect(),
            );
            let mut after = before.0.clone();
            for &node in names {
                for target in before.clone().surplus_of(node) {
                    *after.get_mut(node).unwrap() -= 1;
                    *after.get_mut(target).unwrap() += 1;
                }
            }
            assert!(
                after.values().max().unwrap() - after.values().min().unwrap() <= 1,
                "{before:?} {after:?}"
            );
        }
    }
}
