//! Imports point one way: from each layer to those below it, and in no circle within a layer.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::Visit;
use syn::{Item, UseTree};

/// From the top down. A module imports only from the rows below its own.
const LAYERS: &[&[&str]] = &[
    &["cli", "testing"],
    &["http"],
    &["service"],
    &["api", "identity", "provider", "store"],
    &["outbound"],
    &["access"],
    &["keyset"],
    &["import"],
    &["crypto"],
    &["encoding"],
    &["error"],
    &["warning"],
    &["clock", "named"],
];

/// The rules, and the types of the API, do no I/O.
const PURE: [&str; 6] = ["api", "access", "keyset", "import", "crypto", "encoding"];
const IO: [&str; 7] = [
    "actix_web",
    "reqwest",
    "sqlx",
    "tokio",
    "tracing",
    "std::fs",
    "std::net",
];

type Module = Vec<String>;

#[derive(Default)]
struct Source {
    /// Every path that it names, as written.
    paths: Vec<Vec<String>>,
    /// The names that its `use` lines bring in, with the path of each.
    imported: BTreeMap<String, Vec<String>>,
}

impl Source {
    fn add_use(&mut self, mut path: Vec<String>, tree: &UseTree) {
        let (last, name) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree);
            }
            UseTree::Group(group) => {
                for item in &group.items {
                    self.add_use(path.clone(), item);
                }
                return;
            }
            UseTree::Glob(_) => return self.paths.push(path),
            UseTree::Name(name) => (&name.ident, &name.ident),
            UseTree::Rename(rename) => (&rename.ident, &rename.rename),
        };
        path.push(last.to_string());
        self.imported.insert(name.to_string(), path.clone());
        self.paths.push(path);
    }
}

impl Visit<'_> for Source {
    fn visit_item(&mut self, item: &Item) {
        match item {
            Item::Use(line) => self.add_use(Vec::new(), &line.tree),
            // The only modules without a file of their own hold tests.
            Item::Mod(_) => {}
            _ => syn::visit::visit_item(self, item),
        }
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        self.paths.push(
            path.segments
                .iter()
                .map(|part| part.ident.to_string())
                .collect(),
        );
        syn::visit::visit_path(self, path);
    }
}

struct Crate(BTreeMap<Module, Source>);

impl Crate {
    fn read() -> Self {
        let mut all = Self(BTreeMap::new());
        all.add(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[]);
        assert!(all.0.len() > 80, "the source was not found");
        all
    }

    fn add(&mut self, directory: &Path, parent: &[String]) {
        for entry in directory.read_dir().unwrap() {
            let path = entry.unwrap().path();
            let name = path.file_stem().unwrap().to_str().unwrap();
            let mut module = parent.to_vec();
            if name != "mod" {
                module.push(name.to_owned());
            }
            if path.is_dir() {
                self.add(&path, &module);
            } else if path.extension().unwrap() == "rs" && !["lib", "main", "tests"].contains(&name)
            {
                let mut source = Source::default();
                source.visit_file(
                    &syn::parse_file(&std::fs::read_to_string(&path).unwrap()).unwrap(),
                );
                self.0.insert(module, source);
            }
        }
    }

    /// The module that defines what `path` names, through any re-exports. `None` for other crates.
    fn resolve(&self, from: &Module, path: &[String]) -> Option<Module> {
        let mut module = match path[0].as_str() {
            "crate" => Vec::new(),
            "self" | "super" => from.clone(),
            child
                if self
                    .0
                    .contains_key(&[from.clone(), vec![child.to_owned()]].concat()) =>
            {
                from.clone()
            }
            _ => return None,
        };
        for name in path {
            match name.as_str() {
                "crate" | "self" => {}
                "super" => module.truncate(module.len() - 1),
                _ if self
                    .0
                    .contains_key(&[module.clone(), vec![name.clone()]].concat()) =>
                {
                    module.push(name.clone())
                }
                _ => {
                    let re_export = self.0[&module].imported.get(name);
                    return re_export
                        .and_then(|path| self.resolve(&module, path))
                        .or(Some(module));
                }
            }
        }
        Some(module)
    }

    /// A module and its own parts belong together, so imports between them do not count.
    fn imports_of(&self, module: &Module) -> BTreeSet<Module> {
        let paths = self.0[module].paths.iter();
        let found = paths.filter_map(|path| self.resolve(module, path));
        found
            .filter(|other| !other.starts_with(module) && !module.starts_with(other))
            .collect()
    }
}

#[test]
fn each_layer_imports_only_from_those_below_it() {
    let all = Crate::read();
    let depth = |module: &Module| {
        let found = LAYERS
            .iter()
            .position(|row| row.contains(&module[0].as_str()));
        found.unwrap_or_else(|| panic!("{module:?} needs a place in LAYERS"))
    };
    for module in all.0.keys() {
        for other in all.imports_of(module) {
            assert!(
                module[0] == other[0] || depth(module) < depth(&other),
                "{module:?} imports {other:?}"
            );
        }
    }
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let all = Crate::read();
    let mut left: BTreeMap<_, _> = all
        .0
        .keys()
        .map(|module| (module.clone(), all.imports_of(module)))
        .collect();
    // What imports nothing that is left, or is imported by nothing that is left, is in no circle.
    loop {
        let before = left.clone();
        left.retain(|module, imports| {
            imports.iter().any(|other| before.contains_key(other))
                && before.values().any(|others| others.contains(module))
        });
        if left.len() == before.len() {
            break;
        }
    }
    assert!(left.is_empty(), "a circle among {:?}", left.keys());
}

#[test]
fn the_pure_layers_do_no_io() {
    for (module, source) in Crate::read().0 {
        if PURE.contains(&module[0].as_str()) {
            for path in source.paths.iter().map(|path| path.join("::")) {
                assert!(
                    !IO.iter().any(|io| path.starts_with(io)),
                    "{module:?} uses {path}"
                );
            }
        }
    }
}
