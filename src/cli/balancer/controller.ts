import type { CommandModule } from 'yargs';
import { kubeconfigOption, textOption, xdpModeOption } from '../shared.js';
import type { ControllerArguments } from './controller-actions.js';

export const controllerCommand: CommandModule<object, ControllerArguments> = {
  command: 'controller <iface...>',
  describe: "Attach the balancer, and serve a Kubernetes cluster's Services",
  builder: (yargs) =>
    yargs
      .positional('iface', {
        type: 'string',
        array: true,
        demandOption: true,
        describe: 'Each interface that faces clients or pods',
      })
      .options({
        pool: {
          ...textOption,
          array: true,
          demandOption: true,
          describe: 'Prefixes of the addresses for Services',
        },
        kubeconfig: kubeconfigOption,
        announce: {
          ...textOption,
          describe: 'Keep routes in this kernel table for a BGP daemon, and answer no ARP',
        },
        'table-size': {
          ...textOption,
          describe: 'How many flows the tables hold',
          defaultDescription: '262144',
        },
        mode: { ...xdpModeOption, default: 'auto' as const },
        metrics: { ...textOption, describe: 'Serve /metrics and /health over HTTP on HOST:PORT' },
      })
      .example('$0 controller eth0 --pool 192.0.2.64/26', 'In a pod, by its service account')
      .epilogue(
        'It serves the Services whose loadBalancerClass is quiclb-xdp. SIGINT or SIGTERM stops it and leaves forwarding on.',
      ),
  handler: async (args) => (await import('./controller-actions.js')).control(args),
};
