//! Downey: a data folder with the default settings, and calls that lock as a program's do.

use std::fs::File;
use std::path::Path;

use downey_config::{Definitions, Depth, Name, Settings, Source, read_sources};
use downey_dli::{Function, Schedule, catalog};
use downey_runtime::{Core, DataFolder, Env, Store};
use downey_unload::{Draft, LoadOptions, Mapping, UnloadOptions};

use crate::workload::{CALLS_PER_UNIT, KEY_BYTES, Size, key_of};
use crate::{Result, Times, timed};

const NAME: Name = Name::new("BENCH");
const SOURCE: &str = "
 DBD NAME=BENCH,ACCESS=HDAM
 SEGM NAME=ROOT,BYTES=100
 FIELD NAME=(ID,SEQ,U),START=1,BYTES=8,TYPE=X
 SEGM NAME=CHILD,PARENT=ROOT,BYTES=100
 FIELD NAME=(ID,SEQ,U),START=1,BYTES=8,TYPE=X
 DBDGEN
 END
 PCB TYPE=DB,DBDNAME=BENCH,PROCOPT=G,KEYLEN=16
 SENSEG NAME=ROOT,PARENT=0
 SENSEG NAME=CHILD,PARENT=ROOT
 PSBGEN PSBNAME=BENCH,LANG=COBOL
 END
";
const VALUE_AT: usize = 19;

pub async fn run(size: Size, folder: &Path, input: &Path, output: &Path) -> Result<Times> {
    let report = read_sources(&[Source::new("BENCH", SOURCE)], Depth::Full);
    if report.has_errors() {
        return Err(report.render(false).into());
    }
    let settings = Settings::default();
    let core = Core::recover(&DataFolder::open(&Env::real(), folder, &settings)?, &settings)?;
    let store = core.store().clone();
    let work = measure(size, &store, &report.definitions, input, output);
    core.run_while(work).await.map_err(|fault| fault.to_string())?
}

async fn measure(
    size: Size,
    store: &Store,
    definitions: &Definitions,
    input: &Path,
    output: &Path,
) -> Result<Times> {
    let mapping = Mapping::of(&definitions.dbds[&NAME]);
    let load = async {
        let loaded =
            downey_unload::load(store, &mapping, File::open(input)?, LoadOptions::default());
        let count = loaded.await?.counts.iter().sum();
        Ok(store.checkpoint().await.map(|_| count)?)
    };
    let unload = async {
        let (mut draft, options) = (Draft::create(output)?, UnloadOptions::default());
        let unloaded = downey_unload::unload(store, &mapping, &mut draft, options, drop).await?;
        Ok(draft.finish().map(|()| unloaded.counts.iter().sum())?)
    };
    let load = timed(size.segments(), load).await?;
    let layout = catalog::bind(&mut store.begin(), mapping.dbd()).await?;
    let schedule = &mut Schedule::new(&definitions.psbs[&NAME], |_| Some(layout.clone()))?;
    let probes = size.probes();
    let sum = |level: usize| probes.iter().map(|keys| keys[level]).sum();
    scan(store, schedule).await?;
    Ok([
        load,
        timed(sum(0), get(store, schedule, &probes, 1)).await?,
        timed(sum(1), get(store, schedule, &probes, 2)).await?,
        timed(size.key_sum(), scan(store, schedule)).await?,
        timed(size.segments(), unload).await?,
    ])
}

async fn get(
    store: &Store,
    schedule: &mut Schedule,
    probes: &[[u64; 2]],
    levels: usize,
) -> Result<u64> {
    let mut ssas = [*b"ROOT    (ID      = ........)", *b"CHILD   (ID      = ........)"];
    let (mut area, mut sum) = (Vec::new(), 0);
    for probes in probes.chunks(CALLS_PER_UNIT) {
        let mut unit = store.begin();
        for keys in probes {
            for (ssa, key) in ssas.iter_mut().zip(keys) {
                ssa[VALUE_AT..][..KEY_BYTES].copy_from_slice(&key.to_be_bytes());
            }
            let ssas = [&ssas[0][..], &ssas[1]];
            let status = schedule.call(&mut unit, 0, Function::Gu, &ssas[..levels], &mut area);
            if !status.await?.is_success() {
                return Err("a key is missing".into());
            }
            sum += key_of(&area);
        }
        let _ = unit.commit()?;
        schedule.reset();
    }
    Ok(sum)
}

async fn scan(store: &Store, schedule: &mut Schedule) -> Result<u64> {
    let (mut unit, mut area, mut sum) = (store.begin(), Vec::new(), 0);
    while schedule.call(&mut unit, 0, Function::Gn, &[], &mut area).await?.is_success() {
        sum += key_of(&area);
    }
    let _ = unit.commit()?;
    schedule.reset();
    Ok(sum)
}
