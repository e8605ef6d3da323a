//! The shape of `src/`. Imports point one way: from each layer to those below it, and in no circle
//! within a layer. A type keeps its methods in its own folder, so that none can grow round that.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use syn::visit::Visit;
use syn::{Item, Type, UseTree};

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
    &["clock", "log_output", "log_throttle", "named"],
];

/// The parts of `service`, from the top down. Each imports only from those after it.
const PARTS: [&str; 8] = [
    "admin", "rotation", "tokens", "write", "auth", "replica", "snapshot", "pool",
];

const MAX_FILES_IN_A_FOLDER: usize = 20;
const MAX_METHODS_OF_SERVICE: usize = 60;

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
    folder: PathBuf,
    /// The types that it defines.
    types: BTreeSet<String>,
    /// The type of each inherent `impl`, with how many items it has.
    impls: Vec<(String, usize)>,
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
            Item::Struct(it) => _ = self.types.insert(it.ident.to_string()),
            Item::Enum(it) => _ = self.types.insert(it.ident.to_string()),
            Item::Impl(it) if it.trait_.is_none() => {
                let Type::Path(own) = it.self_ty.as_ref() else {
                    panic!("an impl of something other than a named type")
                };
                let name = own.path.segments.last().unwrap().ident.to_string();
                self.impls.push((name, it.items.len()));
            }
            // `named_enum!` defines the first name that it is given.
            Item::Macro(it) => {
                let tokens = it.mac.tokens.clone().into_iter().map(|it| it.to_string());
                let mut names = tokens.filter(|it| it.starts_with(char::is_uppercase));
                self.types.extend(names.next());
            }
            _ => {}
        }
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
                let mut source = Source {
                    folder: directory.to_owned(),
                    ..Source::default()
                };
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
fn each_part_of_the_service_imports_only_from_those_below_it() {
    let all = Crate::read();
    let is_in_a_part = |module: &&Module| module[0] == "service" && module.len() > 1;
    let depth = |module: &Module| {
        let found = PARTS.iter().position(|part| *part == module[1]);
        found.unwrap_or_else(|| panic!("{module:?} needs a place in PARTS"))
    };
    for module in all.0.keys().filter(is_in_a_part) {
        for other in all.imports_of(module).iter().filter(is_in_a_part) {
            assert!(
                depth(module) <= depth(other),
                "{module:?} imports {other:?}"
            );
        }
        // Through the whole, a part could reach every other.
        let mut paths = all.0[module].paths.iter();
        assert!(
            !paths.any(|path| path.contains(&"Service".to_owned())),
            "{module:?} names Service"
        );
    }
}

#[test]
fn no_type_has_methods_outside_its_own_folder() {
    let all = Crate::read();
    for (module, source) in &all.0 {
        for (name, _) in &source.impls {
            let mut neighbours = all.0.values().filter(|it| it.folder == source.folder);
            assert!(
                neighbours.any(|it| it.types.contains(name)),
                "{module:?} has methods of {name}"
            );
        }
    }
}

#[test]
fn neither_a_folder_nor_the_service_outgrows_its_reader() {
    let all = Crate::read();
    for Source { folder, .. } in all.0.values() {
        let entries = folder.read_dir().unwrap().map(|it| it.unwrap().path());
        let files = entries.filter(|path| path.is_file()).count();
        assert!(
            files <= MAX_FILES_IN_A_FOLDER,
            "{folder:?} has {files} files"
        );
    }
    let impls = all.0.values().flat_map(|source| &source.impls);
    let methods: usize = impls
        .filter(|(name, _)| name == "Service")
        .map(|it| it.1)
        .sum();
    assert!((1..=MAX_METHODS_OF_SERVICE).contains(&methods), "{methods}");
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

#[test]
fn a_use_case_goes_through_keysets_and_credentials_only_within_its_callers_scope() {
    // The last two serve only callers who have no scope: `adoptKey`, and a command that holds the sealing key.
    let exempt = ["in_scope.rs", "providers.rs", "unused_keys.rs"];
    let over_everything = [
        ".keysets(",
        ".unreadable_keysets(",
        ".access_keys()",
        ".publishers_of(",
        ".rules()",
        ".holders(",
        ".unreadable()",
    ];
    for entry in
        std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("src/service/admin")).unwrap()
    {
        let path = entry.unwrap().path();
        if exempt.iter().any(|name| path.ends_with(name)) {
            continue;
        }
        let text: String = std::fs::read_to_string(&path)
            .unwrap()
            .split_whitespace()
            .collect();
        for (at, call) in over_everything
            .iter()
            .flat_map(|call| text.match_indices(call))
        {
            let before = &text[..at];
            let is_in_scope = ["in_scope", "limits", "Operation::CountKeysets)?"]
                .iter()
                .any(|it| before.ends_with(it));
            assert!(
                is_in_scope,
                "{} calls {call} on more than its caller's scope",
                path.display()
            );
        }
    }
}
