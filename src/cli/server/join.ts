import type { CommandModule } from 'yargs';
import { UsageError } from '../../errors.js';
import { configOption, kubeconfigOption, textOption } from '../shared.js';
import { readWait, waitOptions, type WaitArguments } from '../wait.js';
import type { JoinChoice } from './join-actions.js';
import type { PodsChoice } from './join-pods.js';

interface JoinArguments extends WaitArguments, JoinChoice, PodsChoice {
  pods?: boolean;
  status?: boolean;
  json?: boolean;
  remove?: boolean;
  drain?: boolean;
  undrain?: boolean;
}

const ACTIONS = ['status', 'remove', 'drain', 'undrain', 'pods'];

const action = (
  name: string,
  describe: string,
): { type: 'boolean'; conflicts: string[]; describe: string } => ({
  type: 'boolean',
  conflicts: ['iface', 'config', 'server', ...ACTIONS.filter((other) => other !== name)],
  describe,
});

export const joinCommand: CommandModule<object, JoinArguments> = {
  command: 'join [iface]',
  describe: 'On a server: take part in its join services',
  builder: (yargs) =>
    yargs
      .positional('iface', {
        type: 'string',
        describe: "Where the balancers' packets arrive",
        defaultDescription: "the one with this server's address",
      })
      .options({
        config: configOption,
        server: {
          ...textOption,
          describe: "This server's name in the configuration",
          defaultDescription: 'all with an address of this host',
        },
        status: action('status', 'Change nothing; show the services, balancers and counters'),
        json: { type: 'boolean', implies: 'status', describe: 'Show them as JSON' },
        remove: action('remove', 'Leave the services, which ends their connections'),
        drain: action('drain', 'Have every balancer send no new connections'),
        undrain: action('undrain', 'Take new connections again'),
        ...waitOptions,
        pods: action('pods', 'On a Kubernetes node: stay, and join its pods to their Services'),
        kubeconfig: { ...kubeconfigOption, implies: 'pods' },
        namespaces: {
          ...textOption,
          implies: 'pods',
          describe: "The folder of the pods' network namespaces",
          defaultDescription: '/run/netns',
        },
        'table-size': {
          ...textOption,
          implies: 'pods',
          describe: "How many flows each pod's table holds",
          defaultDescription: '65536',
        },
      })
      .example('$0 join', 'Join the services of ./conf.json')
      .example('$0 join --drain --wait --idle 75s', 'Before this server is stopped')
      .epilogue('It exits once that is in effect. Run it again to apply a change; no connection is lost.'),
  async handler(args) {
    if (args.wait && !args.drain)
      throw new UsageError('--wait applies only to --drain', 'Add --drain, or leave it out.');
    const wait = await readWait(args);
    if (args.pods) return (await import('./join-pods.js')).joinPods(args);
    const actions = await import('./join-actions.js');
    if (args.status) return actions.show(args.json);
    if (args.remove) return actions.remove();
    if (args.drain || args.undrain) return actions.drain(args.drain === true, wait);
    return actions.attach(args);
  },
};
