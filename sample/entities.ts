import { Article } from './articles/article.entity.js';
import { Comment } from './comments/comment.entity.js';
import { Share } from './shares/share.entity.js';
import { User } from './users/user.entity.js';

export const entities = [Article, Comment, Share, User];
