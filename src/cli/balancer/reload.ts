import type { CommandModule } from 'yargs';
import { log } from '../../agent/log.js';
import { grouped } from '../../config/values/text.js';
import { optionalIface } from './options.js';
import { configOption, warn } from '../shared.js';

/** A real reload lists at most this many changes. `--dry-run` lists them all. */
const MAX_LISTED_CHANGES = 100;

export const reloadCommand: CommandModule<object, { iface?: string; config?: string; 'dry-run': boolean }> = {
  command: 'reload [iface]',
  describe: 'Swap the configuration of a running balancer',
  builder: (yargs) =>
    yargs
      .positional('iface', optionalIface)
      .option('config', { ...configOption, defaultDescription: 'the file that it last read' })
      .option('dry-run', { type: 'boolean', default: false, describe: 'Only print what would change' })
      .epilogue(
        'Each packet sees the old configuration or the new. Flows, NAT ports, learned CIDs, counters, drains and ' +
          'the Retry mode carry over. A bad file changes nothing and exits with 2.',
      ),
  async handler({ iface: named, config: path, 'dry-run': dryRun }) {
    const { chooseInterface } = await import('./choice.js');
    const iface = await chooseInterface(named);
    if (dryRun) return rehearse(iface, path);

    const { describeChanges } = await import('../../config/write/changes.js');
    const { awaitAgent, reload } = await import('../../balancer/commands/reload.js');
    const { balancerOn } = await import('../../balancer/find.js');
    const { requirePrivilege } = await import('../../loader/requirements.js');
    requirePrivilege();
    const { effect, warnings, before, after } = await reload(balancerOn(iface), path, log.warning);
    warnings.forEach(warn);
    await awaitAgent(iface);
    const changes = describeChanges(before, after);
    changes.slice(0, MAX_LISTED_CHANGES).forEach((line) => console.log(line));
    if (changes.length > MAX_LISTED_CHANGES)
      console.log(`and ${grouped(changes.length - MAX_LISTED_CHANGES)} more`);
    console.log(`reloaded ${iface}${effect === 'none' ? ': nothing has changed' : ''}`);
  },
};

async function rehearse(iface: string, path?: string): Promise<void> {
  const { withBalancers } = await import('./choice.js');
  const { rehearseReload } = await import('../../balancer/commands/pending.js');
  const { changes, warnings } = await withBalancers(iface, ([balancer]) => rehearseReload(balancer, path));
  warnings.forEach(warn);
  console.log(
    [
      ...changes,
      `${iface} was not reloaded: ${changes.length > 0 ? 'this is a dry run' : 'the file is what runs'}`,
    ].join('\n'),
  );
}
