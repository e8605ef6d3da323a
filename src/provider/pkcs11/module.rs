//! A loaded PKCS#11 module, with the sessions that are open in it.
//!
//! A module has one state for the whole process, whichever providers use it. It is never unloaded,
//! since a thread may be inside it when the process ends.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Function, Pkcs11};
use cryptoki::error::{Error, RvError};
use cryptoki::session::Session;
use parking_lot::{Mutex, RwLock};

use crate::provider::backend::{Fault, FaultKind};

static MODULES: Mutex<BTreeMap<PathBuf, Arc<Module>>> = Mutex::new(BTreeMap::new());

/// A vendor's library.
pub struct Module {
    library: Pkcs11,
    /// Calls hold it for reading, and starting the module afresh holds it for writing.
    state: RwLock<State>,
    /// By the label of their token.
    idle: Mutex<HashMap<String, Vec<Session>>>,
}

#[derive(Default)]
struct State {
    is_initialised: bool,
    /// Goes up with each fresh start, which ends all sessions and object handles.
    starts: u64,
}

/// Why a call in a module failed.
pub enum Failure {
    /// The session or the device is gone. Only a fresh start of the module brings it back.
    Lost(Fault),
    /// An object's handle no longer leads to it.
    StaleHandle(Fault),
    Other(Fault),
}

impl Module {
    /// Loads it, unless it is loaded already.
    pub fn get(path: &Path) -> Result<Arc<Self>, Fault> {
        let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let mut modules = MODULES.lock();
        if let Some(module) = modules.get(&path) {
            return Ok(module.clone());
        }
        let library = Pkcs11::new(&path).map_err(|error| {
            FaultKind::Unreachable.because(format!("cannot load its module: {error}"))
        })?;
        let module = Arc::new(Self {
            library,
            state: RwLock::default(),
            idle: Mutex::default(),
        });
        modules.insert(path, module.clone());
        Ok(module)
    }

    /// Runs `work` with the library, and the number of the start that it is in. If `work` finds the
    /// device lost, the next call starts the module afresh.
    pub fn enter<T>(
        &self,
        work: impl FnOnce(&Pkcs11, u64) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let state = loop {
            let state = self.state.read();
            if state.is_initialised {
                break state;
            }
            drop(state);
            self.initialise()?;
        };
        let start = state.starts;
        let outcome = work(&self.library, start);
        drop(state);
        if matches!(outcome, Err(Failure::Lost(_))) {
            self.finalise(start);
        }
        outcome
    }

    /// A session that nobody is using. For within `enter`.
    pub fn take_session(&self, token: &str) -> Option<Session> {
        self.idle.lock().get_mut(token)?.pop()
    }

    /// For within `enter`.
    pub fn keep_session(&self, token: &str, session: Session) {
        let mut idle = self.idle.lock();
        idle.entry(token.to_owned()).or_default().push(session);
    }

    /// Whether any token has been used since the last fresh start.
    pub fn is_in_use(&self) -> bool {
        !self.idle.lock().is_empty()
    }

    fn initialise(&self) -> Result<(), Failure> {
        let mut state = self.state.write();
        if state.is_initialised {
            return Ok(());
        }
        let arguments = CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK);
        match self.library.initialize(arguments) {
            Ok(()) | Err(Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => {}
            Err(error) => return Err(error.into()),
        }
        state.is_initialised = true;
        state.starts += 1;
        Ok(())
    }

    /// Several threads find the same loss, and only the first acts on it.
    fn finalise(&self, start: u64) {
        let mut state = self.state.write();
        if state.is_initialised && state.starts == start {
            // First, since afterwards their handles could be those of new sessions.
            self.idle.lock().clear();
            self.library.clone().finalize().ok();
            state.is_initialised = false;
        }
    }
}

impl Failure {
    pub fn into_fault(self) -> Fault {
        match self {
            Self::Lost(fault) | Self::StaleHandle(fault) | Self::Other(fault) => fault,
        }
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Other(fault)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        use RvError::*;
        let Error::Pkcs11(code, function) = error else {
            return FaultKind::Unknown.because(error.to_string()).into();
        };
        // The library's own text for a code is a paragraph from the standard.
        let fault = |kind: FaultKind| kind.because(format!("C_{function:?} gave {code:?}"));
        let if_broken_off = match function {
            Function::GenerateKeyPair => FaultKind::Unknown,
            _ => FaultKind::Unreachable,
        };
        match code {
            DeviceError
            | DeviceRemoved
            | TokenNotPresent
            | TokenNotRecognized
            | SlotIdInvalid
            | SessionHandleInvalid
            | SessionClosed
            | UserNotLoggedIn
            | CryptokiNotInitialized
            | GeneralError => Self::Lost(fault(if_broken_off)),
            ObjectHandleInvalid | KeyHandleInvalid => {
                Self::StaleHandle(fault(FaultKind::NoSuchKey))
            }
            MechanismInvalid | CurveNotSupported | KeySizeRange | DomainParamsInvalid => {
                fault(FaultKind::Unsupported).into()
            }
            KeyFunctionNotPermitted | KeyTypeInconsistent | EncryptedDataInvalid => {
                fault(FaultKind::UnfitKey).into()
            }
            TokenWriteProtected | SessionReadOnly | ActionProhibited => {
                fault(FaultKind::Denied).into()
            }
            DeviceMemory
            | TemplateInconsistent
            | TemplateIncomplete
            | AttributeValueInvalid
            | AttributeTypeInvalid => fault(FaultKind::Unreachable).into(),
            _ => fault(if_broken_off).into(),
        }
    }
}
