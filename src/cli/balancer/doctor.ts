import type { CommandModule } from 'yargs';
import { ifaceOrAll, serverFilters } from './options.js';
import type { DoctorArguments } from './doctor-report.js';
import { textOption } from '../shared.js';

export const doctorCommand: CommandModule<object, DoctorArguments> = {
  command: 'doctor [iface]',
  describe: 'Try the whole path to each server, and say what is amiss',
  builder: (yargs) =>
    yargs
      .positional('iface', ifaceOrAll)
      .options({
        ...serverFilters,
        'server-name': {
          ...textOption,
          describe: 'The TLS server name to ask for',
          defaultDescription: "that of the server's route or health probe",
        },
        alpn: {
          ...textOption,
          describe: 'The protocols to offer, with commas between',
          defaultDescription: 'the same, or h3',
        },
        client: {
          ...textOption,
          describe: 'The address to pose as, behind nat and dnat. Servers may log it',
          defaultDescription: 'one that is reserved for documentation',
        },
        json: { type: 'boolean', default: false, describe: 'Print JSON' },
      })
      .epilogue(
        'Changes nothing that clients could notice. Exits with 1 if clients would fail, now or once Retry turns on.',
      ),
  async handler(args) {
    const { report } = await import('./doctor-report.js');
    if (!(await report(args))) process.exitCode = 1;
  },
};
