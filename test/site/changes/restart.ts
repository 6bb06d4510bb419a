import type { Change } from '../parts.js';
import { attach } from '../site.js';

export default {
  name: 'a new agent attaches over the old',
  run: ({ site }) => attach(site),
} satisfies Change;
