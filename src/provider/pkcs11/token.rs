//! One token: finding it, logging in, and getting back to it after it was lost.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use cryptoki::context::Pkcs11;
use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::MechanismType;
use cryptoki::object::ObjectHandle;
use cryptoki::session::{Session, SessionState, UserType};
use cryptoki::slot::Slot;
use cryptoki::types::AuthPin;
use parking_lot::Mutex;

use super::module::{Failure, Module};
use crate::crypto::{Digest, Handle, sha256};
use crate::error::quoted;
use crate::provider::backend::{Fault, FaultKind, Outcome};
use crate::provider::secret_file;

/// A fresh start of the module holds up all other calls, so a key that stays missing gets few.
const START_AFRESH_AT_FIRST_EVERY: Duration = Duration::from_secs(5);
const START_AFRESH_LATER_EVERY: Duration = Duration::from_secs(60);

/// Whether work may run a second time.
#[derive(Clone, Copy, PartialEq)]
pub enum Repeat {
    IfLost,
    Never,
}

/// A token as the providers file names it.
pub struct Token {
    module_path: PathBuf,
    module: OnceLock<Arc<Module>>,
    label: String,
    pin_file: PathBuf,
    /// Held while logging in, so that threads cannot each try a wrong PIN.
    refused_pin: Mutex<Option<(PinFileState, Fault)>>,
    /// `None` until the token has been seen.
    mechanisms: Mutex<Option<Vec<MechanismType>>>,
    objects: Mutex<Objects>,
    /// The labels that were looked for in vain.
    missed: Mutex<HashMap<String, Missed>>,
}

struct Missed {
    since: Instant,
    /// Before this, the module is not started afresh for it.
    next_start: Instant,
}

type PinFileState = (Digest, Option<SystemTime>);

/// The keys that were looked up, since that can take longer than a signature.
#[derive(Default)]
struct Objects {
    /// The start of the module that the handles are from.
    start: u64,
    handles: HashMap<Handle, ObjectHandle>,
}

impl Token {
    pub fn new(module_path: PathBuf, label: String, pin_file: PathBuf) -> Self {
        Self {
            module_path,
            module: OnceLock::new(),
            label,
            pin_file,
            refused_pin: Mutex::default(),
            mechanisms: Mutex::default(),
            objects: Mutex::default(),
            missed: Mutex::default(),
        }
    }

    /// True while the token has not been seen.
    pub fn may_have(&self, mechanism: MechanismType) -> bool {
        let mechanisms = self.mechanisms.lock();
        mechanisms
            .as_ref()
            .is_none_or(|all| all.contains(&mechanism))
    }

    /// Blocks for as long as the module does.
    pub fn with_session<T>(
        &self,
        repeat: Repeat,
        work: impl Fn(&Session) -> Result<T, Failure>,
    ) -> Outcome<T> {
        let module = self.module()?;
        let attempt = || {
            module.enter(|library, start| {
                self.forget_objects_before(start);
                let session = match module.take_session(&self.label) {
                    Some(session) => session,
                    None => self.open_session(module, library)?,
                };
                let outcome = work(&session);
                module.keep_session(&self.label, session);
                outcome
            })
        };
        match attempt() {
            Err(Failure::Lost(_) | Failure::StaleHandle(_)) if repeat == Repeat::IfLost => {
                self.objects.lock().handles.clear();
                attempt().map_err(Failure::into_fault)
            }
            outcome => outcome.map_err(Failure::into_fault),
        }
    }

    /// The object of a key, from `find` unless it was found lately.
    pub fn object(
        &self,
        key: &Handle,
        find: impl FnOnce() -> Result<ObjectHandle, Failure>,
    ) -> Result<ObjectHandle, Failure> {
        if let Some(object) = self.objects.lock().handles.get(key) {
            return Ok(*object);
        }
        let object = self.look_for(&key.reference, find)?;
        self.objects.lock().handles.insert(key.clone(), object);
        Ok(object)
    }

    /// Some modules see a key that another process has made only once they start afresh.
    pub fn look_for<T>(
        &self,
        label: &str,
        find: impl FnOnce() -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let may_start_afresh = || {
            let now = Instant::now();
            let mut all = self.missed.lock();
            let missed = all.entry(label.to_owned()).or_insert(Missed {
                since: now,
                next_start: now,
            });
            if now < missed.next_start {
                return false;
            }
            let is_recent = now - missed.since < START_AFRESH_LATER_EVERY;
            missed.next_start = now
                + if is_recent {
                    START_AFRESH_AT_FIRST_EVERY
                } else {
                    START_AFRESH_LATER_EVERY
                };
            true
        };
        match find() {
            Err(Failure::Other(fault))
                if fault.kind == FaultKind::NoSuchKey && may_start_afresh() =>
            {
                Err(Failure::Lost(fault))
            }
            outcome => outcome,
        }
    }

    /// Whether the session is still logged in. It also forgets the keys that were looked up, since
    /// an HSM may give the handle of a deleted object to another.
    pub fn check(&self, session: &Session) -> Result<(), Failure> {
        self.objects.lock().handles.clear();
        if is_logged_in(session)? {
            Ok(())
        } else {
            Err(Failure::Lost(
                FaultKind::Unreachable.because("it has logged us out"),
            ))
        }
    }

    fn module(&self) -> Outcome<&Module> {
        if let Some(module) = self.module.get() {
            return Ok(module);
        }
        let module = Module::get(&self.module_path)?;
        Ok(self.module.get_or_init(|| module))
    }

    fn forget_objects_before(&self, start: u64) {
        let mut objects = self.objects.lock();
        if objects.start != start {
            objects.start = start;
            objects.handles.clear();
        }
    }

    fn open_session(&self, module: &Module, library: &Pkcs11) -> Result<Session, Failure> {
        let slot = self.find_slot(module, library)?;
        *self.mechanisms.lock() = Some(library.get_mechanism_list(slot)?);
        let session = match library.open_rw_session(slot) {
            // Signing with the keys that are there is still possible.
            Err(Error::Pkcs11(RvError::TokenWriteProtected, _)) => library.open_ro_session(slot),
            opened => opened,
        }?;
        self.log_in(&session)?;
        Ok(session)
    }

    fn find_slot(&self, module: &Module, library: &Pkcs11) -> Result<Slot, Failure> {
        let mut found = Vec::new();
        for slot in library.get_slots_with_token()? {
            let info = library.get_token_info(slot);
            if info.is_ok_and(|info| info.label() == self.label) {
                found.push(slot);
            }
        }
        let fault = |how_many| {
            let cause = format!("its module has {how_many} labelled {}", quoted(&self.label));
            FaultKind::Unreachable.because(cause)
        };
        match found[..] {
            [slot] => Ok(slot),
            // Some modules look for tokens only when they start.
            [] if !module.is_in_use() => Err(Failure::Lost(fault("no token"))),
            [] => Err(fault("no token").into()),
            _ => Err(fault("several tokens").into()),
        }
    }

    /// An HSM locks after a few wrong PINs, so one is not tried again until its file changes.
    ///
    /// Every session logs in, even one that is said to be logged in: a NetHSM says so of all.
    fn log_in(&self, session: &Session) -> Result<(), Failure> {
        let mut refused = self.refused_pin.lock();
        let modified = self.pin_file.metadata().and_then(|it| it.modified());
        let pin = match secret_file::read(&self.pin_file, "'pin_file'") {
            // The file may be in the middle of being replaced.
            Err(_) if is_logged_in(session)? => return Ok(()),
            pin => pin?,
        };
        let state = (sha256(pin.as_bytes()), modified.ok());
        if let Some((_, fault)) = refused.as_ref().filter(|(tried, _)| *tried == state) {
            return Err(fault.clone().into());
        }
        let what = match session.login(UserType::User, Some(&AuthPin::from(pin.as_str()))) {
            Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => return Ok(()),
            Err(Error::Pkcs11(
                RvError::PinIncorrect | RvError::PinInvalid | RvError::PinLenRange,
                _,
            )) => "is wrong",
            Err(Error::Pkcs11(RvError::PinLocked, _)) => "is locked",
            Err(Error::Pkcs11(RvError::PinExpired, _)) => "has expired",
            Err(error) => return Err(error.into()),
        };
        let fault = FaultKind::WrongCredential.because(format!(
            "the PIN {what}; it is not tried again until 'pin_file' changes"
        ));
        *refused = Some((state, fault.clone()));
        Err(fault.into())
    }
}

fn is_logged_in(session: &Session) -> Result<bool, Failure> {
    let state = session.get_session_info()?.session_state();
    Ok(matches!(state, SessionState::RoUser | SessionState::RwUser))
}
