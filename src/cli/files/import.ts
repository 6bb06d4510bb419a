import type { CommandModule } from 'yargs';
import { loadAndWarn, warn } from '../shared.js';

export const importCommand: CommandModule<object, { file: string; explicit: boolean }> = {
  command: 'import <file>',
  describe: "Print the conf.json that equals nginx-quic-lb's nginx.conf",
  builder: (yargs) =>
    yargs
      .positional('file', { type: 'string', demandOption: true, describe: 'The nginx.conf' })
      .option('explicit', {
        type: 'boolean',
        default: false,
        describe: 'Also print the settings left at defaults',
      })
      .example('(umask 077; $0 import conf/quic_lb.conf > conf.json)', '')
      .epilogue('The output holds the keys. Run it in the folder from which nginx was started.'),
  async handler({ file, explicit }) {
    const { config } = await loadAndWarn(file);
    const { toConfJson } = await import('../../config/index.js');
    console.log(JSON.stringify(toConfJson(config, { explicit }), null, 2));
    const holdsKeys = config.services.some(
      ({ cidConfigs, retry }) =>
        cidConfigs.some(({ key }) => key) || retry?.token.keys.length || retry?.token.format === 'nginx',
    );
    if (holdsKeys) warn('the output holds keys. Keep it in a file that others cannot read.');
  },
};
